// The real engine and executor on the real Lua scripts, in one process. Queues and NATS are stood in for, so that a
// test can stop a worker between any two of its writes.
import { randomBytes, randomUUID } from "node:crypto";
import type { Settings } from "#core/config";
import { route } from "#core/routing";
import { isActive, type MailboxItem, type Origin, parseState } from "#core/turn";
import { QUEUES, type RedisClient } from "#infra/redis";
import { silentLogger as log } from "#infra/telemetry";
import { ActorStore, Archives, Counters, Mailboxes } from "#runtime/actors";
import { Engine } from "#runtime/engine";
import { runCall } from "../../services/tool-executor/run-call.ts";
import { until } from "../support/wait.ts";

const WRITES = ["deliver", "acquire", "commit", "release", "startCall"];

interface Job {
  queue: string;
  id: string;
  data: any;
  holder?: Worker;
  /** Done but for the archive write that follows it. */
  slotFreed?: boolean;
}

export class Worker {
  constructor(readonly role: "turns" | "tools" | "ingress") {}
  readonly id = randomUUID();
  readonly handlers = new Map<string, (job: any) => Promise<void>>();
  readonly listeners = new Map<string, Set<() => void>>();
  /** While set, nothing that the worker does gets out. */
  stopped?: Promise<void>;
  thaw = () => {};
}

export class Simulation {
  readonly origin: Origin;
  readonly actor: string;
  /** As the stream holds them: once for each id. */
  readonly outbound: any[] = [];
  /** The model's id of each tool call that ran. */
  readonly effects: string[] = [];
  readonly store: ActorStore;
  nudgesArrive = true;
  /** Called after each durable write, before its writer hears of it. */
  afterWrite: (worker: Worker, name: string) => Promise<void> | void = () => {};
  runTool = async (_signal: AbortSignal): Promise<unknown> => undefined;
  readonly #jobs: Job[] = [];
  readonly #workers: Worker[] = [];
  readonly #ingress: Mailboxes;

  constructor(
    readonly redis: RedisClient,
    readonly settings: Settings,
  ) {
    const context = { channel: "test", chat_id: randomBytes(8).toString("hex") };
    this.origin = { context, route: route(settings.config, context) };
    this.actor = this.origin.route.sessionKey;
    this.store = new ActorStore(redis);
    this.#ingress = new Mailboxes({
      store: this.store,
      queues: this.#queues(),
      nudges: this.#nudges(new Worker("ingress")),
      shards: 1,
      log,
    } as any);
  }

  deliver(item: MailboxItem, options = {}) {
    return this.#ingress.deliver(this.actor, item, options);
  }

  send(id: string, content: string, source: "chat" | "steer" = "chat") {
    return this.deliver(
      { kind: "message", id, source, content, media: [], origin: this.origin },
      { id, limit: 10, parks: source === "steer" },
    );
  }

  get busy() {
    return this.#jobs.some(({ slotFreed }) => !slotFreed);
  }

  /** Waits until no job has a slot. */
  lull() {
    return until("a lull", () => !this.busy);
  }

  /** Waits until there is nothing left to do, and returns the history. A session that is stuck never gets there. */
  async rest() {
    const { history } = await until("the session to come to rest", async () => {
      const held = await this.store.inspect(this.actor, { history: true });
      const { turn, children } = parseState(held?.stateJson ?? "");
      return held?.mailbox.length === 0 && !turn && !children.some(isActive) && !this.busy ? held : undefined;
    });
    return history.map((line) => JSON.parse(line));
  }

  /** Stops a worker, for good or until `thaw()`, and gives its jobs to a new one, as lapsed locks would. */
  async stop(worker: Worker) {
    if (worker.stopped) return;
    worker.stopped = new Promise((resolve) => {
      worker.thaw = resolve;
    });
    for (const job of this.#jobs.filter(({ holder }) => holder === worker))
      Object.assign(job, { holder: undefined, slotFreed: false });
    await this.startWorker(worker.role);
  }

  close() {
    for (const worker of this.#workers) worker.stopped = new Promise(() => {});
  }

  async startWorker(role: Worker["role"]) {
    const worker = new Worker(role);
    const guard = (target, writes) =>
      new Proxy(target, {
        get:
          (_target, name: string) =>
          async (...args) => {
            await worker.stopped;
            const result = await target[name](...args);
            if (writes.includes(name) && !worker.stopped) await this.afterWrite(worker, name);
            await worker.stopped;
            return result;
          },
      });
    const store = guard(this.store, WRITES);
    const queues = guard(this.#queues(), ["add"]);
    const nudges = this.#nudges(worker);
    const { send } = guard(
      { send: (message) => this.outbound.some(({ id }) => id === message.id) || this.outbound.push(message) },
      ["send"],
    );
    const never = new AbortController().signal;
    const runtime: any = {
      id: worker.id,
      log,
      redis: this.redis,
      store,
      queues,
      nudges,
      mailboxes: new Mailboxes({ store, queues, nudges, shards: 1, log } as any),
      bus: { send, publishUsage: async () => {}, event: (_session, event) => event },
      settings: { current: this.settings, steady: Promise.resolve(), redact: (text) => text, onReload() {} },
      archives: new Archives(log),
      counters: new Counters(this.redis),
      fleet: { clock: Date },
      draining: never,
      overdue: never,
      consumer: (_schema, _slots, handle) => ({ serve: async (queue) => worker.handlers.set(queue, handle) }),
    };

    const engine = await Engine.start(runtime);
    for (const queue of [QUEUES.shard(0), QUEUES.urgentTurns, QUEUES.subturns, QUEUES.urgentSubturns])
      await engine.serve(queue);
    const run = async (_name, _args, { callId, signal }) => {
      this.effects.push(callId);
      await this.runTool(signal);
      return { for_llm: "ran" };
    };
    const services: any = { settings: this.settings, toolbox: { isRepeatable: () => false, run } };
    worker.handlers.set(QUEUES.tools, (job) => runCall(runtime, services, job));
    this.#workers.push(worker);
    this.#dispatch();
  }

  #queues() {
    const add = async (queue, id, data) => {
      // Timers never fall due here.
      if (queue === QUEUES.background || this.#jobs.some((job) => job.queue === queue && job.id === id)) return;
      this.#jobs.push({ queue, id, data: JSON.parse(JSON.stringify(data)) });
      this.#dispatch();
    };
    return { add, remove: async () => {} };
  }

  #nudges(worker: Worker) {
    return {
      send: (address, topic) => {
        const hearers = this.#workers.filter(({ id }) => this.nudgesArrive && (address === "all" || address === id));
        for (const { listeners } of hearers) for (const listener of listeners.get(topic) ?? []) listener();
      },
      on(topic, listener) {
        worker.listeners.set(topic, (worker.listeners.get(topic) ?? new Set()).add(listener));
        return () => worker.listeners.get(topic)?.delete(listener);
      },
    };
  }

  /** The living workers take jobs in turn. */
  #dispatch() {
    for (const job of this.#jobs.filter(({ holder }) => !holder)) {
      const worker = this.#workers.find(
        ({ stopped, role }) => !stopped && (role === "tools") === (job.queue === QUEUES.tools),
      );
      if (!worker) continue;
      this.#workers.push(...this.#workers.splice(this.#workers.indexOf(worker), 1));
      job.holder = worker;
      const held = () => job.holder === worker;
      const freeSlot = () => held() && Object.assign(job, { slotFreed: true });
      void worker.handlers
        .get(job.queue)?.({ data: job.data, freeSlot, stillHeld: async () => held() })
        .then(() => held() && this.#jobs.splice(this.#jobs.indexOf(job), 1))
        .catch((error) => error.code === "lock_lost" || Promise.reject(error));
    }
  }
}
