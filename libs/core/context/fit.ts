import type { ChatMessage } from "#core/protocol";
import { fairLimit, shorten } from "./shorten.ts";
import { CHARS_PER_TOKEN, codePoints, historyTokens, messageTokens, sum } from "./tokens.ts";
import { rounds } from "./turns.ts";

export interface FittedRequest {
  messages: ChatMessage[];
  /** False if even the message that started the turn is too large. */
  fits: boolean;
}

/** A result cut shorter than this tells the model nothing. */
const LEAST_USEFUL_CHARS = 200;

/**
 * The most of `history` that fits `budgetTokens`. The running turn starts at `keepFrom`. Gives up, in this order:
 * older Turns, the ends of long results, the turn's oldest rounds, and its later user messages.
 */
export function fitRequest(history: readonly ChatMessage[], budgetTokens: number, keepFrom: number): FittedRequest {
  let total = historyTokens(history);
  for (const [start, message] of history.entries()) {
    const isBoundary = start === 0 || start === keepFrom || message.role === "user";
    if (isBoundary && total <= budgetTokens) return { messages: history.slice(start), fits: true };
    if (start >= keepFrom) break;
    total -= messageTokens(message);
  }

  const [opening = [], ...later] = rounds(history.slice(keepFrom));
  for (;;) {
    const messages = [...opening, ...later.flat()];
    const fitted = shrinkResults(messages, budgetTokens);
    if (fitted) return { messages: fitted, fits: true };
    if (later.length === 0) return { messages, fits: messages.length === 0 };
    const oldestRound = later.findIndex(([first]) => first && (first.role !== "user" || isResult(first)));
    later.splice(Math.max(oldestRound, 0), 1);
  }
}

/** Results of SubTurns and asynchronous tools arrive as user messages, but no person wrote them. */
function isResult({ role, content }: ChatMessage): boolean {
  return role === "tool" || (role === "user" && /^\[(SubTurn Result\]|System: async:)/.test(content));
}

function shrinkResults(messages: ChatMessage[], budgetTokens: number): ChatMessage[] | undefined {
  if (historyTokens(messages) <= budgetTokens) return messages;
  const results = messages.filter(isResult);
  // One more token per result, for rounding.
  const frame = sum(messages, (message) =>
    isResult(message) ? messageTokens({ ...message, content: "" }) + 1 : messageTokens(message),
  );
  const limit = fairLimit(
    results.map(({ content }) => codePoints(content)),
    (budgetTokens - frame) * CHARS_PER_TOKEN,
  );
  if (frame > budgetTokens || limit < LEAST_USEFUL_CHARS) return undefined;
  return messages.map((message) =>
    isResult(message) ? { ...message, content: shorten(message.content, limit) } : message,
  );
}

/**
 * Drops a SubTurn's oldest rounds until it has at most `maxRunes` code points (negative: no limit).
 * The limit is soft: the task, at index `keepFrom`, and the newest round always stay.
 */
export function trimToRunes(history: readonly ChatMessage[], maxRunes: number, keepFrom = 0): ChatMessage[] {
  if (maxRunes < 0) return [...history];
  const runes = ({ content, tool_calls = [] }: ChatMessage): number =>
    codePoints(content) + sum(tool_calls, (call) => codePoints(call.function.arguments));
  let total = sum(history, runes);
  const kept = rounds(history).filter((round, index, all) => {
    if (total <= maxRunes || round[0] === history[keepFrom] || index === all.length - 1) return true;
    total -= sum(round, runes);
    return false;
  });
  return kept.flat();
}
