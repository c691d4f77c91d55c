// Erases a person or a session. Every step can be repeated, and the job stays until the last has run.

import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { listAgents } from "#core/config";
import {
  errorCode,
  holderOf,
  InboundContext,
  isDirect,
  type Job,
  personToken,
  STREAMS,
  senderId,
  sessionToken,
} from "#core/protocol";
import { isActive, parseMailbox, parseState, ToolJob } from "#core/turn";
import { type HeldJob, QUEUES } from "#infra/redis";
import { personFolders, removeFolder, sessionFolder } from "#infra/sandbox";
import { MediaStore, openRecords } from "#infra/storage";
import { PersonIndex } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { LastChat, Schedules } from "#runtime/schedules";
import { eraseFromStreams, inboundWaits } from "./erase-streams.ts";
import { SessionChanges } from "./session-changes.ts";
import { lastSeen } from "./session-origins.ts";
import { Sessions } from "./sessions.ts";
import { readTranscript } from "./transcript.ts";

const LOOK_MS = 50;
/** A tool that ignores its abort signal is waited for this long. Its result is dropped whenever it comes. */
const TOOL_WAIT_MS = 15_000;

const Found = z.object({
  key: z.string(),
  context: InboundContext.pick({ channel: true, chat_id: true, chat_type: true, sender_id: true }),
});
type Found = z.infer<typeof Found>;

export const ErasureJob = z.object({
  target: z.union([z.object({ channel: z.string(), sender_id: z.string() }), z.object({ session: Found })]),
  /** Noted before any is removed, so that a second run still knows whose messages to take from the streams. */
  sessions: z.array(Found),
});
export type ErasureJob = z.infer<typeof ErasureJob>;

export type ErasureRuntime = Pick<
  Runtime,
  "settings" | "log" | "redis" | "bus" | "store" | "queues" | "mailboxes" | "draining"
>;

export class Erasure {
  readonly #sessions: Sessions;
  readonly #index: PersonIndex;
  readonly #schedules: Schedules;
  readonly #channel: string;
  readonly #sender?: string;
  readonly #person?: string;

  /** `stopJobs` ends a session's background commands. */
  constructor(
    private readonly runtime: ErasureRuntime,
    private readonly job: HeldJob<ErasureJob>,
    private readonly stopJobs: (key: string) => Promise<void>,
  ) {
    const { target } = job.data;
    this.#sessions = new Sessions(runtime.settings.current, runtime.log, runtime.redis);
    this.#schedules = new Schedules(runtime.settings.current, runtime.redis, runtime.log);
    this.#index = new PersonIndex(openRecords(runtime.settings.current));
    this.#channel = "session" in target ? target.session.context.channel : target.channel;
    this.#sender = "session" in target ? undefined : target.sender_id;
    this.#person = this.#sender && personToken(this.#channel, this.#sender);
  }

  async run(): Promise<void> {
    const { bus, log } = this.runtime;
    // What has been published so far is erased too, so it must reach its session first.
    const { last_seq } = await bus.state(STREAMS.inbound);
    await this.#until(async () => !(await inboundWaits(bus, this.#channel, last_seq)));
    const found = await this.#find();
    await this.job.update({ ...this.job.data, sessions: found });
    const keys = found.map(({ key }) => key);
    await this.#unschedule();

    // A message that arrives meanwhile makes its session busy again, and is then stopped and erased too.
    const changes = new SessionChanges(this.#sessions);
    let left = keys;
    await this.#until(async () => {
      await this.#stop(left);
      await this.#unschedule(); // A turn may have added one before it stopped.
      await this.#removeFiles(found.filter(({ key }) => left.includes(key)));
      const gone = await Promise.all(left.map((key) => changes.delete(key).then(() => true, isAlreadyGone)));
      left = left.filter((_, position) => !gone[position]);
      return left.length === 0;
    });

    const sender = this.#sender;
    await eraseFromStreams(bus, {
      channel: this.#channel,
      keys,
      sentBy: ({ chat_id = "", sender_id }) =>
        sender
          ? (sender_id || chat_id) === sender
          : found.some(({ context }) => context.chat_id === chat_id && mayHaveSent(context, sender_id)),
      mentions: (text) => sender !== undefined && text.includes(JSON.stringify(sender)),
    });
    for (const { key, context } of found) await this.#index.remove(holderOf(context), key);
    await new LastChat(this.runtime.redis).forget(found.map(({ context }) => context));
    log.info({ channel: this.#channel, sessions: keys.length }, "erased");
  }

  async #find(): Promise<Found[]> {
    const { target, sessions } = this.job.data;
    const found = new Map(sessions.map((session) => [session.key, session]));
    for await (const { sessionKey: key, context } of this.#jobs()) found.set(key, Found.parse({ key, context }));
    if ("session" in target) return [...found.set(target.session.key, target.session).values()];
    // The index lacks sessions that were copied in from elsewhere, so the archive itself is searched.
    const candidates = lastSeen(this.#sessions, ({ scope }) =>
      scope?.values.person ? scope.values.person === this.#person : !scope || scope.channel === this.#channel,
    );
    for await (const { key, origin } of candidates) {
      if (holderOf(origin.context) === this.#person) found.set(key, Found.parse({ key, context: origin.context }));
    }
    // An entry without a session is one that was deleted, whose messages the streams may still hold.
    const context = { channel: this.#channel, chat_id: target.sender_id };
    for (const { key } of await this.#index.entries(this.#person ?? "")) {
      if (!found.has(key) && !(await this.#sessions.read(key))) found.set(key, { key, context });
    }
    return [...found.values()];
  }

  /** The person's scheduled jobs, those in groups too, or the jobs that were made or run in the session. */
  async *#jobs(): AsyncGenerator<Job> {
    const { target } = this.job.data;
    for await (const job of this.#schedules.list(this.#person ? { person: this.#person } : {})) {
      if (!("session" in target) || [job.madeIn, job.sessionKey].includes(target.session.key)) yield job;
    }
  }

  async #unschedule(): Promise<void> {
    for await (const { id } of this.#jobs()) await this.#schedules.remove(id);
  }

  /** Resolves when the sessions, their SubTurns and their tools are at rest. */
  async #stop(keys: string[]): Promise<void> {
    const { store, mailboxes, queues } = this.runtime;
    const roots = keys.map(sessionToken);
    const actors = new Set(roots);
    await this.#until(async () => {
      let resting = true;
      for (const actor of actors) {
        const held = await store.inspect(actor);
        if (!held) continue;
        const { turn, children } = parseState(held.stateJson);
        for (const { id } of children) actors.add(id);
        const isRoot = roots.includes(actor);
        const hasWork = turn !== undefined || held.mailbox.length > 0 || children.some(isActive);
        const isTold = parseMailbox(held.mailbox).some((item) => item?.kind === "abort");
        if (isRoot && hasWork && !isTold) await mailboxes.deliver(actor, { kind: "abort" });
        // A SubTurn leaves Redis when it has ended.
        resting &&= isRoot && !hasWork && held.status === "idle";
      }
      return resting;
    });

    for (const key of keys) await this.stopJobs(key);
    const deadline = performance.now() + TOOL_WAIT_MS;
    await this.#until(async () => {
      const calls = (await queues.unfinished(QUEUES.tools)).map((data) => ToolJob.safeParse(data).data);
      return performance.now() > deadline || !calls.some((call) => call && keys.includes(call.origin.route.sessionKey));
    });
  }

  async #removeFiles(sessions: Found[]): Promise<void> {
    const settings = this.runtime.settings.current;
    const media = new MediaStore(settings);
    for (const { key, context } of sessions) {
      const { messages } = await readTranscript(this.#sessions, key);
      const attached = new Set(messages.flatMap((message) => message.media ?? []));
      for (const [, id] of JSON.stringify(messages).matchAll(/media(?::\/)?\/([0-9a-f]{32})/g)) {
        const ref = `media://${id}`;
        const holder = (await media.info(ref))?.holder;
        // Anybody can write the name of another's file into their own chat.
        if (!holder || holder === holderOf(context) || attached.has(ref)) await media.delete(ref);
      }
    }
    if (this.#person) await media.deleteAllOf(this.#person);
    for (const agent of listAgents(settings.config)) {
      const own = this.#person ? await personFolders(agent, this.#person) : [];
      for (const folder of [...own, ...sessions.map(({ key }) => sessionFolder(agent, key))])
        await removeFolder(folder);
    }
  }

  async #until(condition: () => Promise<boolean>): Promise<void> {
    const signal = this.runtime.draining;
    for (let ms = LOOK_MS; !(await condition()); ms = Math.min(2 * ms, 1000)) await sleep(ms, undefined, { signal });
  }
}

function mayHaveSent(context: Found["context"], sender: string | undefined): boolean {
  return !isDirect(context) || !sender || sender === senderId(context);
}

/** False if the session is busy again. */
function isAlreadyGone(error: unknown): boolean {
  const code = errorCode(error);
  if (code !== "unknown_session" && code !== "session_busy") throw error;
  return code === "unknown_session";
}
