import { type ChatMessage, remembered, type ToolDefinition } from "#core/protocol";

/** The estimate is 2.5 characters a token: pessimistic for English, about right for code and JSON. */
export const CHARS_PER_TOKEN = 2.5;
const TOKENS_PER_MEDIA_ITEM = 256;

export function codePoints(text = ""): number {
  return text.length - (text.match(/[\uD800-\uDBFF][\uDC00-\uDFFF]/g)?.length ?? 0);
}

export function sum<T>(items: readonly T[], size: (item: T) => number): number {
  return items.reduce((total, item) => total + size(item), 0);
}

function bytes(text = ""): number {
  return Buffer.byteLength(text);
}

function measureMessage(message: ChatMessage): number {
  const parts = sum(message.system_parts ?? [], (part) => codePoints(part.text) + 20);
  const calls = sum(message.tool_calls ?? [], ({ id, type, function: fn }) =>
    sum([id, type, fn.name, fn.arguments], bytes),
  );
  const thoughts = sum(message.krill_native?.parts ?? [], (part) =>
    part.type === "reasoning" ? codePoints(part.text) : 0,
  );
  const extras = sum([message.reasoning_content, message.krill_stamp, message.krill_prompt], (text) =>
    codePoints(text),
  );
  const text = Math.max(codePoints(message.content), parts) + thoughts + extras;
  const chars = 12 + text + bytes(message.tool_call_id) + calls;
  return Math.floor(chars / CHARS_PER_TOKEN) + TOKENS_PER_MEDIA_ITEM * (message.media?.length ?? 0);
}

function measureTool({ function: tool }: ToolDefinition): number {
  return 20 + sum([tool.name, tool.description, JSON.stringify(tool.parameters)], bytes);
}

export const messageTokens = remembered(measureMessage);
const toolChars = remembered(measureTool);

export function historyTokens(messages: readonly ChatMessage[]): number {
  return sum(messages, messageTokens);
}

export function toolTokens(definitions: readonly ToolDefinition[]): number {
  return Math.floor(sum(definitions, toolChars) / CHARS_PER_TOKEN);
}

/** Learns, per model, by how much the estimate misses what the provider counts. */
export class TokenCalibration {
  readonly #factors = new Map<string, number>();

  /** Multiply an estimate by this. */
  factor(model: string): number {
    return this.#factors.get(model) ?? 1;
  }

  observe(model: string, estimated: number, reportedPromptTokens: number | undefined): void {
    const ratio = (reportedPromptTokens ?? 0) / estimated;
    // Some servers report a constant, or only the tokens that missed their cache.
    if (!(ratio >= 0.2 && ratio <= 10)) return;
    const current = this.factor(model);
    // Too low a factor costs a refused request and too high a one only some history, so rise fast and fall slowly.
    const next = current + (ratio - current) * (ratio > current ? 0.6 : 0.2);
    this.#factors.set(model, Math.min(4, Math.max(0.5, next)));
  }
}
