import { isObject, KrillError } from "#core/protocol";

/** JSON-RPC 2.0 to one hook, over any transport. */
export interface Rpc {
  call(method: string, params: unknown, signal: AbortSignal): Promise<unknown>;
  /** Never waits. Throws if the notification had to be dropped. */
  notify(method: string, params: unknown): void;
  close(): Promise<void>;
}

export interface RpcReply {
  id?: unknown;
  result?: unknown;
  error?: unknown;
}

export function hookFailed(message: string): KrillError {
  return new KrillError("hook_failed", message);
}

export function encode(method: string, params: unknown, id?: number): string {
  // Some line readers, such as Python's splitlines, also end a line at these.
  const escaped = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify({ jsonrpc: "2.0", id, method, params }).replace(/[\u0085\u2028\u2029]/g, escaped);
}

/** Nothing if the text is not a reply. */
export function parseReply(text: string): RpcReply | undefined {
  try {
    const reply = foldFields(JSON.parse(text.trim()));
    return isObject(reply) && !("method" in reply) ? reply : undefined;
  } catch {
    return undefined;
  }
}

export function resultOf({ result, error }: RpcReply): unknown {
  if (error === undefined || error === null) return result;
  throw hookFailed(`it answered with an error: ${JSON.stringify(error).slice(0, 500)}`);
}

/** Their values belong to a tool or a provider, to whom case matters. */
const OPAQUE = new Set(["arguments", "parameters", "extra_content", "reasoning_details"]);

const FIELDS = new Set([
  ...OPAQUE,
  ..."id method result error action reason approved request response call hook_result tool".split(" "),
  ..."model messages tools options max_tokens temperature prompt_cache_key type function name description".split(" "),
  ..."role content tool_calls tool_call_id finish_reason reasoning reasoning_content media attachments".split(" "),
  ..."usage prompt_tokens completion_tokens total_tokens system_parts text".split(" "),
  ..."for_llm for_user silent is_error async artifact_tags response_handled".split(" "),
]);

/** Go matches field names in any case, and scripts written for PicoClaw rely on it. */
function foldFields(value: unknown, parent = ""): unknown {
  if (Array.isArray(value)) return value.map((item) => foldFields(item));
  if (!isObject(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => {
      const field = key.toLowerCase();
      if (!FIELDS.has(field)) return [key, item];
      // In a model's tool call the arguments are a JSON string, which is easy to forget.
      if (parent === "function" && field === "arguments" && isObject(item)) return [field, JSON.stringify(item)];
      return [field, OPAQUE.has(field) ? item : foldFields(item, field)];
    }),
  );
}
