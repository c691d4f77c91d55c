import { setImmediate as yieldToLoop } from "node:timers/promises";
import { z } from "zod";
import { cutCodePoints, errorText, type SessionScope } from "#core/protocol";
import { isWaiting, parseState } from "#core/turn";
import type { ActorOverview } from "#runtime/actors";
import { type IndexedSession, SessionIndex } from "./session-index.ts";
import type { Sessions } from "./sessions.ts";

/** Sessions are opened this many at a time, so that a bucket's round trips overlap. */
const OPENED_TOGETHER = 32;

export const SessionRow = z.object({
  session_key: z.string(),
  agent_id: z.string(),
  channel: z.string(),
  chat_id: z.string(),
  status: z.enum(["idle", "running", "waiting", "archived"]).describe("`archived`: only the files hold it."),
  messages: z.number(),
  summary: z.string().describe("The start of the session's summary."),
  updated_at: z.string(),
});
export type SessionRow = z.infer<typeof SessionRow>;

export const SessionPage = z.object({
  sessions: z.array(SessionRow),
  more: z.boolean().describe("Older sessions match too."),
});
export type SessionPage = z.infer<typeof SessionPage>;

export interface ListOptions {
  limit: number;
  /** Looked for in the key, the aliases, the agent, the channel, the chat and the summary. */
  search?: string;
  /** For a caller that lists again and again. */
  index?: SessionIndex;
  signal?: AbortSignal;
  onProgress?: (done: number, total?: number) => void;
}

interface Candidate {
  row: SessionRow;
  aliases: string[];
}

/** The newest sessions of both tiers. Files are opened newest first, and only until the page is full. */
export async function listSessions(sessions: Sessions, options: ListOptions): Promise<SessionPage> {
  const { limit, search = "", index = new SessionIndex(), signal, onProgress } = options;
  const needle = search.trim().toLowerCase();
  const rows = new Map<string, SessionRow>();
  const consider = ({ row, aliases }: Candidate): boolean => {
    const texts = [row.session_key, row.agent_id, row.channel, row.chat_id, row.summary, ...aliases];
    if (rows.has(row.session_key) || !texts.some((text) => text.toLowerCase().includes(needle))) return false;
    rows.set(row.session_key, { ...row, summary: cutCodePoints(row.summary, 200) });
    return true;
  };

  for await (const overview of sessions.held?.store.sessions() ?? []) {
    try {
      const candidate = fromRedis(overview);
      if (candidate) consider(candidate);
    } catch (error) {
      sessions.log.warn({ session: overview.actor, cause: errorText(error) }, "a session is listed from its files");
    }
  }

  const entries = await index.entries(sessions, onProgress);
  let taken = 0;
  for (let position = 0; position < entries.length && taken <= limit; position += OPENED_TOGETHER) {
    await yieldToLoop(undefined, { signal });
    onProgress?.(position, entries.length);
    const candidates = await Promise.all(entries.slice(position, position + OPENED_TOGETHER).map(fromFiles));
    for (const candidate of candidates) if (candidate && consider(candidate)) taken++;
  }

  const newest = [...rows.values()].sort((a, b) => Date.parse(b.updated_at) - Date.parse(a.updated_at));
  return { sessions: newest.slice(0, limit), more: newest.length > limit };
}

function fromRedis({ status, stateJson, messages, activeMs }: ActorOverview): Candidate | undefined {
  const { key, origin, summary, turn } = parseState(stateJson);
  if (!origin) return undefined; // Not loaded yet, so its files are right.
  const row: SessionRow = {
    session_key: key,
    agent_id: origin.route.agentId,
    channel: origin.context.channel,
    chat_id: origin.context.chat_id,
    status: turn && isWaiting(turn) ? "waiting" : turn || status === "scheduled" ? "running" : "idle",
    messages,
    summary,
    updated_at: new Date(activeMs).toISOString(),
  };
  return { row, aliases: origin.route.aliases };
}

async function fromFiles(indexed: IndexedSession): Promise<Candidate | undefined> {
  const listing = await indexed.listing();
  if (!listing) return undefined;
  const { key, scope, messages, summary, updatedAt, aliases } = listing;
  const row: SessionRow = {
    session_key: key,
    agent_id: scope?.agent_id || indexed.agentId,
    channel: scope?.channel ?? "",
    chat_id: chatOf(scope),
    status: "archived",
    messages,
    summary,
    updated_at: updatedAt,
  };
  return { row, aliases };
}

function chatOf(scope: SessionScope | undefined): string {
  return scope?.values.chat?.replace(/^[^:]*:/, "") ?? scope?.values.sender ?? "";
}
