// A whole deployment for a test: real brokers, services as real processes, and a scripted model.
import { mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { connectNats } from "#infra/nats";
import { connectRedis, type RedisClient } from "#infra/redis";
import { silentLogger } from "#infra/telemetry";
import type { Broker } from "../../services/cli/brokers/broker.ts";
import { startBroker } from "../../services/cli/brokers/start.ts";
import { Chat } from "./chat.ts";
import { freePort } from "./ports.ts";
import { cleanEnv, type Env, KrillProcess, runKrill, type ServiceName } from "./processes.ts";
import { RedisCluster } from "./redis-cluster.ts";
import { fails, type Responder, type Script, type ScriptedModel, scriptedModel } from "./scripted-model.ts";

export interface StackOptions {
  /** Laid over a config with one model, short locks and short retry waits. A function is given the stack first. */
  config?: object | ((stack: Stack) => object);
  /** How many of each. Default: one. */
  services?: Partial<Record<ServiceName, number>>;
  env?: Env;
  /** Written under the home before the services start. */
  files?: Record<string, string | Uint8Array>;
  /** Answers the requests that belong to no chat made with `chat()`, such as summaries. */
  model?: Responder;
  contextWindow?: number;
  /** False leaves `outbound`, `events`, `deltas` and `dead` empty, so that no subscriber adds to the load. */
  watch?: boolean;
  /** More lines for the brokers' settings files. */
  brokerSettings?: { redis?: string; nats?: string };
  /** Brokers that the test started itself. */
  urls?: { redis?: string; nats?: string };
  /** Another build to run. */
  bin?: string;
}

export const API_KEY = "sk-test-0123456789";

function merge(base: any, over: any): any {
  const isTree = (value) => value?.constructor === Object;
  if (!isTree(base) || !isTree(over)) return over;
  return { ...base, ...Object.fromEntries(Object.entries(over).map(([key, value]) => [key, merge(base[key], value)])) };
}

export class Stack {
  readonly home = realpathSync(mkdtempSync(join(tmpdir(), "krill-")));
  readonly workspace = join(this.home, "workspace");
  readonly processes: KrillProcess[] = [];
  readonly brokers: { redis?: Broker; nats?: Broker } = {};
  /** All that a plain subscriber has seen. */
  readonly outbound: any[] = [];
  readonly events: any[] = [];
  readonly deltas: any[] = [];
  readonly dead: any[] = [];
  readonly #chats = new Map<string, Chat>();
  env: Env = {};
  model!: ScriptedModel;
  nats!: Awaited<ReturnType<typeof connectNats>>;
  redis!: RedisClient;
  /** Chooses where a service starts. Default: here. */
  place?: (name: ServiceName) => { through: string[]; env: Env };

  constructor(readonly options: StackOptions) {}

  static async start(options: StackOptions = {}) {
    const stack = new Stack(options);
    try {
      await stack.open();
    } catch (error) {
      await stack.close();
      throw error;
    }
    return stack;
  }

  async open() {
    const { options } = this;
    this.model = await scriptedModel((request) => this.#respond(request), options);
    const [redis, nats] = await Promise.all(
      (["redis", "nats"] as const).map(async (kind) => options.urls?.[kind] ?? (await this.startBroker(kind)).url),
    );
    this.env = {
      ...cleanEnv(),
      KRILL_HOME: this.home,
      KRILL_REDIS_URL: redis,
      KRILL_NATS_URL: nats,
      KRILL_HTTP_PORT: "0",
      ...options.env,
    };
    this.configure(typeof options.config === "function" ? options.config(this) : options.config);
    mkdirSync(this.workspace, { recursive: true });
    for (const [path, content] of Object.entries(options.files ?? {})) this.write(path, content);

    this.redis = await connectRedis(redis as string, silentLogger);
    this.nats = await connectNats(nats as string, { name: "test", log: silentLogger });
    for (const kind of ["outbound", "events", "deltas", "dead"] as const) {
      if (options.watch === false) break;
      this.nats.subscribe(`krill.${kind}.>`, {
        callback: (_error, message) =>
          void this[kind].push(Object.defineProperty(message.json(), "on", { value: message.subject })),
      });
    }
    await this.nats.flush();
    await this.startServices(options.services);
  }

  async startServices(services: StackOptions["services"]) {
    const counts = { ingress: 1, "turn-worker": 1, "tool-executor": 1, subturn: 1, ...services };
    await Promise.all(
      Object.entries(counts).flatMap(([name, count]) =>
        Array.from({ length: count }, () => this.start(name as ServiceName)),
      ),
    );
  }

  #respond(request) {
    const stamp = request.messages.findLast((message) => message.stamp)?.stamp ?? "";
    const id = (/^Chat ID: (.*)$/m.exec(request.messages[0]?.content ?? "") ?? / chat (.*)\]$/.exec(stamp))?.[1] ?? "";
    return (
      this.#chats.get(id)?.respond(request) ??
      this.options.model?.(request) ??
      fails(400, `No script for chat "${id}".`)
    );
  }

  /** Writes the config file. Running services read it at `/reload`. */
  configure(config: object = {}) {
    const base = {
      version: 3,
      agents: { defaults: { model_name: "scripted", llm_retry_backoff_secs: 0.02, summarize_message_threshold: 1000 } },
      model_list: [this.modelEntry("scripted")],
      krill: { lock_sec: 2 },
    };
    this.write("config.json", JSON.stringify(merge(base, config)));
  }

  modelEntry(name: string) {
    return { model_name: name, model: `openai/${name}`, api_base: this.model.url, api_keys: [API_KEY] };
  }

  write(path: string, content: string | Uint8Array) {
    mkdirSync(dirname(join(this.home, path)), { recursive: true });
    writeFileSync(join(this.home, path), content);
  }

  /** A file under the home, or "" if there is none. */
  read(path: string) {
    try {
      return readFileSync(join(this.home, path), "utf8");
    } catch {
      return "";
    }
  }

  /** Starts a broker; after a kill or a stop, on the same port and data. */
  async startBroker(kind: "redis" | "nats") {
    const options = {
      dir: join(this.home, "brokers", kind),
      port: this.brokers[kind]?.port ?? (await freePort()),
      settings: this.options.brokerSettings?.[kind],
    };
    if (kind === "redis" && process.env.KRILL_TEST_REDIS === "cluster") {
      const { redis } = this.brokers;
      this.brokers.redis = await (redis instanceof RedisCluster
        ? redis.restart()
        : RedisCluster.start(options.dir, options));
    } else {
      this.brokers[kind] = await startBroker(kind, options);
    }
    return this.brokers[kind];
  }

  /** Starts a service without waiting for it. */
  launch(name: ServiceName, { args = [] as string[], env = {} as Env } = {}) {
    const place = this.place?.(name);
    const variables = { ...this.env, ...place?.env, ...env };
    const service = new KrillProcess([name, ...args], variables, this.options.bin, place?.through);
    this.processes.push(service);
    return service;
  }

  async start(name: ServiceName, options = {}) {
    const service = this.launch(name, options);
    await service.logged("ready");
    return service;
  }

  running(name: ServiceName) {
    return this.processes.filter((service) => service.name === name && service.alive);
  }

  /** Kills every process of a service, and starts one again. */
  async crash(name: ServiceName) {
    await Promise.all(this.running(name).map((service) => service.kill()));
    return this.start(name);
  }

  /** Runs a `krill` command to its end. */
  run(args: string[], input?: string) {
    return runKrill(args, this.env, input);
  }

  chat(script: Script = [], { id = `chat-${this.#chats.size + 1}`, channel = "test" } = {}) {
    const chat = new Chat(this, id, channel, script);
    this.#chats.set(id, chat);
    return chat;
  }

  async control(verb: string, body: object | string): Promise<any> {
    const text = typeof body === "string" ? body : JSON.stringify(body);
    return (await this.nats.request(`krill.control.${verb}`, text, { timeout: 20_000 })).json();
  }

  async close() {
    await Promise.all(this.processes.map((service) => service.kill()));
    this.redis?.disconnect();
    await Promise.all([this.nats?.close(), this.model?.close(), this.brokers.redis?.kill(), this.brokers.nats?.kill()]);
    rmSync(this.home, { recursive: true, force: true, maxRetries: 3 });
  }
}
