import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import {
  type ControlReply,
  type ControlRequest,
  cutCodePoints,
  holderOf,
  type OwnSession,
  personToken,
} from "#core/protocol";
import { QUEUES } from "#infra/redis";
import { openRecords } from "#infra/storage";
import { PersonIndex } from "#runtime/actors";
import { type ErasureJob, lastSeen, readTranscript, Sessions } from "#runtime/admin";
import type { Runtime } from "#runtime/process";
import type { FoundSession, SessionDirectory } from "./session-directory.ts";
import { newestThatFit } from "./session-report.ts";
import { spoken } from "./spoken.ts";

const TITLE_LENGTH = 80;
const ERASURE_WAIT_MS = 25_000;

export type PeopleRuntime = Pick<
  Runtime,
  "settings" | "log" | "redis" | "bus" | "store" | "queues" | "fleet" | "draining"
>;

/** Lists, reads and erases what is kept of a person. `Control` has checked who asks. */
export class People {
  #indexed?: Promise<void>;

  constructor(
    private readonly runtime: PeopleRuntime,
    private readonly directory: SessionDirectory,
  ) {}

  async sessions(
    channel: string,
    sender: string,
    { limit, visible }: { limit: number; visible(session: FoundSession): boolean },
  ): Promise<OwnSession[]> {
    const index = new PersonIndex(openRecords(this.runtime.settings.current));
    this.#indexed ??= this.#indexOlderSessions(index).catch((error: unknown) => {
      this.#indexed = undefined;
      throw error;
    });
    await this.#indexed;

    const person = personToken(channel, sender);
    const rows: OwnSession[] = [];
    for (const { key, usedMs } of (await index.entries(person)).sort((a, b) => b.usedMs - a.usedMs)) {
      if (rows.length === limit) break;
      const session = await this.directory.find(key, { history: true });
      if (!session || holderOf(session.origin.context) !== person || !visible(session)) continue;
      const { chat_id, account, topic_id } = session.origin.context;
      const activeMs = (await this.runtime.store.overview(session.actor))?.activeMs ?? usedMs;
      rows.push({
        session_key: key,
        chat_id,
        account,
        topic_id,
        agent_id: session.origin.route.agentId,
        title: await this.#title(key, session),
        updated_at: new Date(activeMs).toISOString(),
      });
    }
    return rows.sort((a, b) => b.updated_at.localeCompare(a.updated_at));
  }

  async transcript(
    key: string,
    { limit, before }: Omit<ControlRequest<"transcript">, "session_key">,
    show: typeof spoken,
  ): Promise<ControlReply<"transcript">> {
    const { first, messages } = await readTranscript(this.#sessions, key);
    const shown = messages
      .slice(0, before === undefined ? undefined : Math.max(before - first, 0))
      .flatMap(({ krill_native: _, krill_message_ids: ids, ...message }, index, all) =>
        show(message, index, all).map((message) => ({
          message: { ...message, message_id: ids?.[0] },
          at: first + index,
        })),
      );
    const room = this.runtime.bus.maxBytes - 100;
    const page = newestThatFit(shown.slice(-limit), room);
    const [newest] = shown.slice(-1);
    // One message that is larger than a reply may be must not end the paging.
    if (page.length === 0 && newest) {
      const content = `${cutCodePoints(newest.message.content, Math.floor(room / 8))}…`;
      page.push({
        at: newest.at,
        message: { role: newest.message.role, content, message_id: newest.message.message_id },
      });
    }
    return {
      messages: page.map(({ message }) => message),
      before: page.length < shown.length ? page[0]?.at : undefined,
    };
  }

  /** An executor does it, since only they hold the workspace. Resolves with whether it has finished. */
  async erase(target: ErasureJob["target"]): Promise<boolean> {
    const { queues, draining } = this.runtime;
    const job: ErasureJob = { target, sessions: [] };
    const id = `erase-${randomUUID()}`;
    await queues.add(QUEUES.erasures, id, job);
    const deadline = performance.now() + ERASURE_WAIT_MS;
    while (await queues.has(QUEUES.erasures, id)) {
      if (performance.now() > deadline || draining.aborted) return false;
      await sleep(50);
    }
    return true;
  }

  /** The person's first words, also once a summary has taken their place in the history. */
  async #title(key: string, { state, history }: FoundSession): Promise<string> {
    const messages = state.summary ? (await readTranscript(this.#sessions, key)).messages : history;
    const first = messages.flatMap(spoken).find(({ role, content }) => role === "user" && content);
    return cutCodePoints(first?.content ?? "", TITLE_LENGTH);
  }

  get #sessions(): Sessions {
    const { settings, log, redis } = this.runtime;
    return new Sessions(settings.current, log, redis);
  }

  async #indexOlderSessions(index: PersonIndex): Promise<void> {
    if (await index.isComplete()) return;
    const allIndex = await this.runtime.fleet.allSupport("feature:public");
    for await (const { origin, usedMs } of lastSeen(this.#sessions)) await index.add(origin, usedMs);
    if (allIndex) await index.markComplete();
  }
}
