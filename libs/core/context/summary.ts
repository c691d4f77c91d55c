import { setTimeout as sleep } from "node:timers/promises";
import type { Config } from "#core/config";
import { type ChatMessage, cutBytes } from "#core/protocol";
import { stampedText } from "./stamp.ts";
import { CHARS_PER_TOKEN, sum } from "./tokens.ts";
import { COMPRESSION_NOTE, safeBoundary } from "./turns.ts";

export interface SummaryTrigger {
  /** How many messages the history has. */
  messages: number;
  historyTokens: number;
  /** The window less the system prompt, summary, tool definitions and `max_tokens`. */
  historyBudget: number;
  config: Config;
}

export function needsSummary({ messages, historyTokens, historyBudget, config }: SummaryTrigger): boolean {
  const { summarize_message_threshold, summarize_token_percent } = config.agents.defaults;
  if (messages <= KEPT_MESSAGES) return false;
  return messages > summarize_message_threshold || historyTokens * 100 > historyBudget * summarize_token_percent;
}

export interface SummaryRequest {
  history: readonly ChatMessage[];
  summary: string;
  contextWindow: number;
  maxTokens: number;
  /** One model call. */
  ask: (prompt: string, signal: AbortSignal) => Promise<string>;
  signal?: AbortSignal;
}

export interface Summary {
  /** Replaces the earlier summary, and covers it. */
  summary: string;
  /** How many of the oldest messages it stands for. */
  cut: number;
  omittedOversized: boolean;
}

const KEPT_MESSAGES = 4;
const MOST_LINES_IN_ONE_CALL = 10;
/** An imported history can be many windows long. Beyond this many, the oldest part is left to the archive. */
const MOST_BATCHES = 8;
const ATTEMPTS = 3;
const DEADLINE_MS = 120_000;
const INSTRUCTION_BYTES = 500;

/** Summarises all but the last few messages. Returns nothing if there is nothing to do or the model fails. */
export async function summarize(request: SummaryRequest): Promise<Summary | undefined> {
  const { history, contextWindow, maxTokens } = request;
  const cut = safeBoundary(history, history.length - KEPT_MESSAGES);
  if (cut === 0) return undefined;

  // Sizes are in bytes, which unlike characters do not flatter scripts that take a token per character.
  const promptTokens = Math.max(contextWindow - maxTokens, contextWindow / 4);
  const room = Math.max(600, Math.floor(promptTokens * CHARS_PER_TOKEN * 0.9) - INSTRUCTION_BYTES);
  const longest = Math.floor(room / 5);

  const spoken = history.slice(0, cut).filter(isSpeech);
  const included = spoken.filter(({ content }) => Buffer.byteLength(content) <= contextWindow);
  const lines = included.map((message) => cutBytes(`${message.role}: ${stampedText(message)}`, room - 2));
  const batches = batchesOf(lines, room).slice(-MOST_BATCHES);
  const skipped = lines.length - sum(batches, (batch) => batch.length);
  const omittedOversized = included.length < spoken.length;

  const stop = new AbortController();
  const deadline = setTimeout(() => stop.abort(), DEADLINE_MS);
  const signal = request.signal ? AbortSignal.any([stop.signal, request.signal]) : stop.signal;
  const ask = async (prompt: string): Promise<string> =>
    cutBytes(await withRetries(request.ask, prompt, signal), longest);
  try {
    const earlier = request.summary.replace(NOTES, "").trim();
    const text = await condense(earlier, batches, { room, longest, ask });
    // What an earlier summary lacked is still missing, and the model cannot be relied on to say so.
    const notes = [
      (omittedOversized || request.summary.includes(OVERSIZED_NOTE)) && OVERSIZED_NOTE,
      (skipped > 0 || request.summary.includes(SKIPPED_NOTE) || COMPRESSION_NOTE.test(request.summary)) && SKIPPED_NOTE,
    ];
    return { summary: [text, ...notes].filter(Boolean).join("\n"), cut, omittedOversized };
  } catch {
    return undefined;
  } finally {
    clearTimeout(deadline);
    stop.abort();
  }
}

const OVERSIZED_NOTE = "[Note: some messages were too large and are omitted from this summary.]";
const SKIPPED_NOTE = "[Note: the oldest messages are omitted from this summary.]";
const NOTES = /^\[Note: .* omitted from this summary\.\]$/gm;

function isSpeech({ role, content }: ChatMessage): boolean {
  return (role === "user" || role === "assistant") && content.trim() !== "";
}

function sizeOf(texts: string[]): number {
  return sum(texts, (text) => Buffer.byteLength(text) + 2);
}

/** Consecutive groups of at most `room` bytes. */
function pack(texts: string[], room: number): string[][] {
  const groups: string[][] = [];
  let free = 0;
  for (const text of texts) {
    const size = sizeOf([text]);
    if (size > free) {
      groups.push([]);
      free = room;
    }
    groups.at(-1)?.push(text);
    free -= size;
  }
  return groups;
}

function batchesOf(lines: string[], room: number): string[][] {
  const batches = pack(lines, room);
  if (batches.length > 1 || lines.length <= MOST_LINES_IN_ONE_CALL) return batches;
  const middle = lines.length >> 1;
  const userLine = lines.findLastIndex((line, index) => index <= middle && line.startsWith("user:"));
  const split = userLine > 0 ? userLine : middle;
  return [lines.slice(0, split), lines.slice(split)];
}

interface Summarizer {
  /** Bytes of material that one prompt can hold. */
  room: number;
  /** Bytes that one answer can have. */
  longest: number;
  ask: (prompt: string) => Promise<string>;
}

async function condense(earlier: string, batches: string[][], { room, longest, ask }: Summarizer): Promise<string> {
  const brief = `Keep who said what, names, facts, decisions, preferences and open tasks. Use at most ${Math.min(600, Math.floor(longest / 8))} words.`;
  const summarise = (lines: string[], context = ""): Promise<string> =>
    ask(
      `Write a concise summary of this conversation segment. ${brief}\n\n` +
        (context && `Carry over the existing summary of what came before it:\n${context}\n\n`) +
        `CONVERSATION:\n${lines.join("\n")}`,
    );
  const merge = (parts: string[]): Promise<string> =>
    ask(`Merge these summaries of one conversation, oldest first, into one summary. ${brief}\n\n${parts.join("\n\n")}`);

  const [first, ...others] = batches;
  if (!first) return earlier;
  if (others.length === 0 && sizeOf([earlier, ...first]) <= room) return summarise(first, earlier);

  let parts = [...pieces(earlier, longest), ...(await Promise.all(batches.map((batch) => summarise(batch))))];
  // Each part is at most a fifth of a prompt, so every pass shrinks the list.
  while (parts.length > 1) parts = await Promise.all(pack(parts, room).map(merge));
  return parts.join("");
}

function pieces(text: string, maxBytes: number): string[] {
  const found: string[] = [];
  for (let rest = text; rest; rest = rest.slice(found.at(-1)?.length)) found.push(cutBytes(rest, maxBytes));
  return found;
}

/** Asks until the answer is not blank. */
async function withRetries(ask: SummaryRequest["ask"], prompt: string, signal: AbortSignal): Promise<string> {
  for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
    if (attempt > 1) await sleep(100 * (attempt - 1), undefined, { signal });
    signal.throwIfAborted();
    const answer = await ask(prompt.toWellFormed(), signal).catch(() => "");
    if (answer.trim()) return answer.trim();
  }
  throw new Error("The model gave no summary.");
}
