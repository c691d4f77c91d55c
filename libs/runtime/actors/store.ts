import { randomUUID } from "node:crypto";
import { KrillError } from "#core/protocol";
import type { Draft } from "#core/turn";
import { defineScript, masterNodes, type RedisClient, type Script, type ScriptOptions } from "#infra/redis";

/** An activation job that is due. */
export interface Wake {
  epoch: string;
  queue: string;
}

/** What a script did, and whom the caller must tell. */
export interface Outcome<Name extends string = string> {
  name: Name;
  wake?: Wake;
  holder?: string;
}

/** See deliver.lua. */
export interface DeliveryOptions {
  queue: string;
  id?: string;
  attempt?: string;
  refuse?: "id" | "attempt";
  create?: boolean;
  limit?: number;
  answers?: string;
  parks?: boolean;
  urgent?: boolean;
  owner?: string;
  guest?: boolean;
}
export type Delivery = "delivered" | "duplicate" | "refused" | "not_awaited" | "forbidden" | "unknown";

export interface Acquired {
  name: "acquired";
  format: number;
  fence: string;
  strikes: number;
  stateJson: string;
  outbox: string;
  skip: number;
  history: string[];
  mailbox: string[];
}

/** See commit.lua. */
export interface Change extends Omit<Draft, "appended" | "effects" | "events"> {
  format: number;
  skip: number;
  finishedEnd: number;
  busy: boolean;
}

export interface Commit {
  change: Change;
  stateJson: string;
  outbox: string;
  appended: string[];
}

export type Rest = "idle" | "waiting" | "scheduled" | "gone";

export interface Inspection {
  status: "idle" | "scheduled" | "running" | "waiting";
  owner: string;
  stateJson: string;
  skip: number;
  history: string[];
  mailbox: string[];
}

export interface UnsavedHistory {
  born: string;
  edits: number;
  replace: boolean;
  first: number;
  skip: number;
  owner: string;
  stateJson: string;
  messages: string[];
}

/** What a list of sessions shows of one. */
export interface ActorOverview {
  actor: string;
  status: Inspection["status"];
  stateJson: string;
  messages: number;
  /** When it was last scheduled. */
  activeMs: number;
}

// What the scripts return; each script's header names the fields.
type RawOutcome<Name> = [name: Name, epoch: string, queue: string, holder: string];
type AcquireRow =
  | RawOutcome<"stale">
  | ["too_new", number]
  | ["acquired", number, string, number, string, string, number, string[], string[]];
type InspectRow = [Inspection["status"], string, string, number, string[], string[]];
type SnapshotRow = [string, number, number, number, number, string, string, string[]];

function toOutcome<Name extends string>([name, epoch, queue, holder]: RawOutcome<Name>): Outcome<Name> {
  return { name, wake: epoch ? { epoch, queue } : undefined, holder: holder || undefined };
}

function keysOf(actor: string): [state: string, mailbox: string, history: string, seen: string, refused: string] {
  const prefix = `krill:{${actor}}`;
  return [`${prefix}:state`, `${prefix}:mailbox`, `${prefix}:history`, `${prefix}:seen`, `${prefix}:refused`];
}

/** Actors in Redis: one method for each script. Items, states and messages are opaque strings here. */
export class ActorStore {
  readonly #redis: RedisClient;
  readonly #scripts = new Map<string, Script<unknown>>();

  constructor(redis: RedisClient) {
    this.#redis = redis;
  }

  async deliver(actor: string, item: string, options: DeliveryOptions): Promise<Outcome<Delivery>> {
    // Ingress holds messages back while memory is short. Steering comes by request, so Redis refuses it.
    return toOutcome(await this.#run("deliver", actor, [item, JSON.stringify(options)], { whenFull: !options.parks }));
  }

  async takeOver(actor: string, queue: string, urgentKinds: string[]): Promise<Outcome<"checked">> {
    return toOutcome(await this.#run("take-over", actor, [queue, ...urgentKinds]));
  }

  async acquire(
    actor: string,
    epoch: string,
    holder: string,
    newestFormat: number,
  ): Promise<Acquired | Outcome<"stale">> {
    const result = await this.#run<AcquireRow>("acquire", actor, [epoch, holder, randomUUID(), newestFormat]);
    if (result[0] === "stale") return toOutcome(result);
    if (result[0] === "too_new") {
      throw new KrillError(
        "format_too_new",
        `${actor} is stored in format ${result[1]}. Upgrade this worker to read it.`,
      );
    }
    const [name, format, fence, strikes, stateJson, outbox, skip, history, mailbox] = result;
    return { name, format, fence, strikes, stateJson, outbox, skip, history, mailbox };
  }

  /** Returns the items after the first `known`, or undefined if the lock is lost. Without a commit it only reads. */
  async commit(
    actor: string,
    fence: string,
    number: number,
    known: number,
    commit?: Commit,
  ): Promise<string[] | undefined> {
    const writes = commit ? [JSON.stringify(commit.change), commit.stateJson, commit.outbox, ...commit.appended] : [""];
    return (await this.#run<[string, string[]?]>("commit", actor, [fence, number, known, ...writes]))[1];
  }

  async release(
    actor: string,
    fence: string,
    { known, rest, evictMs, queue }: { known: number; rest: Rest; evictMs: number; queue: string },
  ): Promise<Outcome<"released" | "mail" | "not_owner">> {
    return toOutcome(await this.#run("release", actor, [fence, known, evictMs, rest, queue]));
  }

  async startCall(
    actor: string,
    call: string,
    claim: string,
  ): Promise<{ name: "started"; runs: number } | Outcome<"not_awaited">> {
    const result = await this.#run<RawOutcome<"not_awaited"> | ["started", number]>("start-call", actor, [call, claim]);
    return result[0] === "started" ? { name: "started", runs: result[1] } : toOutcome(result);
  }

  /** When an item with this id was first offered, if the actor still remembers it. */
  async seenAt(actor: string, id: string): Promise<number | undefined> {
    const [, , , ...sets] = keysOf(actor);
    const times = await Promise.all(sets.map((set) => this.#redis.zscore(set, id)));
    return Number(times.find(Boolean)) || undefined;
  }

  async isAwaited(actor: string, call: string): Promise<boolean> {
    return (await this.#redis.hget(keysOf(actor)[0], "awaiting")) === call;
  }

  async inspect(actor: string, { history = false } = {}): Promise<Inspection | undefined> {
    const result = await this.#run<InspectRow | null>("inspect", actor, [history ? "history" : ""]);
    if (!result) return undefined;
    const [status, owner, stateJson, skip, messages, mailbox] = result;
    return { status, owner, stateJson, skip, history: messages, mailbox };
  }

  async unsaved(actor: string, options = { messages: true }): Promise<UnsavedHistory | undefined> {
    const result = await this.#run<SnapshotRow | null>("snapshot", actor, [options.messages ? "messages" : ""]);
    if (!result) return undefined;
    const [born, edits, replace, first, skip, owner, stateJson, messages] = result;
    return { born, edits, replace: replace === 1, first, skip, owner, stateJson, messages };
  }

  async markSaved(actor: string, saved: UnsavedHistory, evictMs: number): Promise<void> {
    await this.#run("mark-saved", actor, [saved.edits, saved.skip, evictMs, saved.born]);
  }

  async overview(actor: string): Promise<ActorOverview | undefined> {
    const result = await this.#run<[ActorOverview["status"], string, number, number] | null>("overview", actor, []);
    if (!result) return undefined;
    const [status, stateJson, messages, activeMs] = result;
    return { actor, status, stateJson, messages, activeMs };
  }

  /** The sessions that Redis holds, in no order. One may come twice. */
  async *sessions(): AsyncGenerator<ActorOverview> {
    for await (const actors of this.#scan()) {
      const overviews = await Promise.all(actors.map((actor) => this.overview(actor)));
      yield* overviews.filter((overview) => overview !== undefined);
    }
  }

  /** Removes the idle sessions that the archive holds, a page at a time, and yields how many each page had. */
  async *evictIdle(): AsyncGenerator<number, void> {
    for await (const actors of this.#scan()) {
      const evicted = await Promise.all(actors.map((actor) => this.#run<number>("evict", actor, [])));
      yield evicted.filter(Boolean).length;
    }
  }

  async *#scan(): AsyncGenerator<string[]> {
    const [match] = keysOf("sk_v1_*");
    for (const node of masterNodes(this.#redis)) {
      let cursor = "0";
      do {
        const [next, keys] = await node.scan(cursor, "MATCH", match, "COUNT", 1000);
        yield keys.map((key) => /\{(.*)\}/.exec(key)?.[1] ?? "");
        cursor = next;
      } while (cursor !== "0");
    }
  }

  suspend(actor: string, hold: { epoch: string; queue: string; stateJson: string }): Promise<"suspended" | "busy"> {
    return this.#run("suspend", actor, [hold.epoch, hold.queue, hold.stateJson]);
  }

  async resume(actor: string, epoch: string): Promise<Outcome<"resumed" | "overtaken">> {
    return toOutcome(await this.#run("resume", actor, [epoch]));
  }

  /** Runs `lua/<file>.lua`, after the prelude, on the actor's keys. */
  #run<Result>(file: string, actor: string, args: (string | number)[], options: ScriptOptions = {}): Promise<Result> {
    const name = `${file} ${options.whenFull}`;
    const lua = (part: string): URL => new URL(`lua/${part}.lua`, import.meta.url);
    const script = this.#scripts.get(name) ?? defineScript(this.#redis, [lua("prelude"), lua(file)], options);
    this.#scripts.set(name, script);
    return script(keysOf(actor), args) as Promise<Result>;
  }
}
