import { type ChatMessage, isObject, parseJson, type ToolCall } from "#core/protocol";
import { fairLimit, shorten } from "./shorten.ts";
import { CHARS_PER_TOKEN, codePoints, historyTokens, messageTokens, sum } from "./tokens.ts";
import { rounds } from "./turns.ts";

export interface FittedRequest {
  messages: ChatMessage[];
  /** False if even what must stay is too large. The estimate runs high, so the provider may take it all the same. */
  fits: boolean;
}

/** A text cut shorter than this tells the model nothing. */
const LEAST_USEFUL_CHARS = 200;
/** What earlier turns keep of the budget when the running one could fill it alone. */
const EARLIER_SHARE = 0.25;

/**
 * The most of `history` that fits `budgetTokens`. The running turn starts at `keepFrom`. Gives up, in this order: older
 * turns, the ends of long results and arguments, the turn's oldest rounds, and the ends of its older messages. The newest
 * message of a person stays whole, and the newest round of tools always stays: a model that misses a result calls again.
 */
export function fitRequest(history: readonly ChatMessage[], budgetTokens: number, keepFrom: number): FittedRequest {
  const own = history.slice(keepFrom);
  const ownTokens = historyTokens(own);
  const room = ownTokens <= budgetTokens ? budgetTokens - ownTokens : budgetTokens * EARLIER_SHARE;
  const earlier = newestTurns(history.slice(0, keepFrom), room);
  const beside = shortened(own, budgetTokens - historyTokens(earlier), (message) => !isFromPerson(message));
  if (beside.fits) return { messages: [...earlier, ...beside.messages], fits: true };

  const kept = rounds(own);
  const newestMessage = own.findLast(isFromPerson);
  const mustStay = [kept.at(-1), kept.findLast(([first]) => first?.tool_calls?.length)];
  for (;;) {
    const fitted = shortened(kept.flat(), budgetTokens, (message) => !isFromPerson(message));
    if (fitted.fits) return fitted;
    const oldest = kept.findIndex((round) => !mustStay.includes(round) && !round.some(isFromPerson));
    if (oldest < 0) return shortened(kept.flat(), budgetTokens, (message) => message !== newestMessage);
    kept.splice(oldest, 1);
  }
}

function newestTurns(history: ChatMessage[], budgetTokens: number): ChatMessage[] {
  let total = historyTokens(history);
  for (const [start, message] of history.entries()) {
    if ((start === 0 || message.role === "user") && total <= budgetTokens) return history.slice(start);
    total -= messageTokens(message);
  }
  return [];
}

/** Results of SubTurns and asynchronous tools arrive as user messages, but no person wrote them. */
export function isFromPerson({ role, content }: ChatMessage): boolean {
  return role === "user" && !/^\[(SubTurn Result\]|System: async:)/.test(content);
}

/** Cuts the longest texts of the messages that `mayCut` names to one length, which is never less than is useful. */
function shortened(
  messages: ChatMessage[],
  budgetTokens: number,
  mayCut: (message: ChatMessage) => boolean,
): FittedRequest {
  const total = historyTokens(messages);
  if (total <= budgetTokens) return { messages, fits: true };
  const sizes = messages
    .filter(mayCut)
    .flatMap(({ content, tool_calls = [] }) => [
      codePoints(content),
      ...tool_calls.map((call) => Buffer.byteLength(call.function.arguments)),
    ]);
  // One more token for each message, for rounding.
  const excess = (total + messages.length - budgetTokens) * CHARS_PER_TOKEN;
  const limit = Math.max(fairLimit(sizes, sum(sizes, (size) => size) - excess), LEAST_USEFUL_CHARS);
  const cut = messages.map((message) => {
    if (!mayCut(message)) return message;
    const calls = message.tool_calls && { tool_calls: message.tool_calls.map((call) => shortenCall(call, limit)) };
    return { ...message, content: shorten(message.content, limit), ...calls };
  });
  return { messages: cut, fits: historyTokens(cut) <= budgetTokens };
}

/** The arguments stay a JSON object, and short ones such as a path stay whole. */
function shortenCall(call: ToolCall, maxBytes: number): ToolCall {
  const { arguments: json } = call.function;
  if (Buffer.byteLength(json) <= maxBytes) return call;
  const parsed = parseJson(json);
  let text = JSON.stringify({ truncated: shorten(json, 0) });
  for (let limit = maxBytes; isObject(parsed) && limit >= 1; limit = Math.floor(limit / 2)) {
    const entries = Object.entries(parsed).map(([key, value]) => {
      const written = typeof value === "string" ? value : JSON.stringify(value);
      return [key, written.length > Math.max(limit, LEAST_USEFUL_CHARS / 2) ? shorten(written, limit) : value];
    });
    const candidate = JSON.stringify(Object.fromEntries(entries));
    if (Buffer.byteLength(candidate) > maxBytes) continue;
    text = candidate;
    break;
  }
  return { ...call, function: { ...call.function, arguments: text } };
}

/** Rounds go several at a time, since each change at the start of a history costs the provider's cache of it. */
const DROPPED_AT_ONCE = 5;

/**
 * Drops a SubTurn's oldest rounds until it has at most `maxMessages`, and `maxRunes` code points (negative: no limit).
 * The limits are soft: the task, which comes first, and the newest round always stay.
 */
export function trimSubTurn(history: readonly ChatMessage[], maxMessages: number, maxRunes: number): ChatMessage[] {
  const runes = ({ content, tool_calls = [] }: ChatMessage): number =>
    codePoints(content) + sum(tool_calls, (call) => codePoints(call.function.arguments));
  const [task = [], ...later] = rounds(history);
  const without = (dropped: number): ChatMessage[] => [
    ...task,
    ...later.slice(Math.min(dropped, later.length - 1)).flat(),
  ];
  let dropped = 0;
  while (dropped < later.length && without(dropped).length > maxMessages) dropped += DROPPED_AT_ONCE;
  while (dropped < later.length && maxRunes >= 0 && sum(without(dropped), runes) > maxRunes) dropped++;
  return without(dropped);
}
