// Providers agree on little but the status code, and not always on that. Their wordings are all kept here.

export type FailureKind =
  | "server_error"
  | "timeout"
  | "network"
  | "rate_limit"
  | "auth"
  | "billing"
  | "context_overflow"
  | "content_refused"
  | "unknown_model"
  | "output_limit"
  | "too_large"
  | "invalid_call"
  | "proxy"
  | "other";

const anyOf = (...patterns: RegExp[]): RegExp => new RegExp(patterns.map(({ source }) => source).join("|"), "i");

const OVERFLOW = anyOf(
  /context[_ ](length|window|size)[_ ](has been |is |was )?exceeded|exceed_context_size/,
  /max(imum)? (context|prompt) (length|size|window)/,
  /exceed(s|ed)? (the |its )?(available |model'?s? |maximum )*(context (window|size|length|limit)|token limit)/,
  /(prompt|input|conversation) (is )?too (long|large)|prompt exceeds max length/,
  /input token count.{0,40}exceeds|prompt token count.{0,40}exceeds/,
  /reduce the length of the (messages|prompt|input)/,
  /range of input length|longer than the (model's context|maximum model) length/,
  /context (window|length) exceeds|greater than the context length|tokens exceed max message tokens/,
  /`inputs` tokens \+ `max_new_tokens`|request_too_large|payload size exceeds/,
  /ran out of room in the model|too many (input|total) tokens|input length and .max_tokens. exceed/,
);
const REFUSED = anyOf(
  /content exists risk|content[_ ](management )?(filter|policy)|data_?inspection_?failed/,
  /(inappropriate|sensitive|prohibited)[_ ]content|sensitivecontent|considered high risk|敏感内容/,
  /flagged (as|for|by)|violat\w+ our usage polic/,
);
const RATE =
  /rate[_ -]?limit|too many requests|(tokens|requests) per (min|day)|quota|overloaded|resource[_ ]exhausted|hit your usage limit|throttl/i;
const BILLING = /credit balance|insufficient[_ ](balance|credits?|funds)|payment required|arrearage/i;
const NO_QUOTA =
  /insufficient[_ ](quota|balance)|billing_(hard_limit|not_active)|specified (workspace )?API usage limits/i;
const TOO_LARGE = /request too large.{0,200}tokens per (min|day)/i;
const INVALID_CALL =
  /tool_use_failed|output_parse_failed|tool call validation failed|error parsing tool call|invalid sequence as part of ToolUse/i;
const AUTH =
  /(invalid|incorrect)[_ ](x-)?api[_ -]?key|api[_ ]key[_ ](not valid|invalid|expired)|unauthori[sz]ed|not logged in/i;
const TIMEOUT = /timed? ?out\b|deadline[_ ]exceeded/i;
const SERVER = /server[_ ]error|service unavailable|bad gateway|"api_error"/i;
const UNKNOWN_MODEL =
  /model_not_found|(unknown|invalid|no such) model|model.{0,80}not (found|exist)|not a valid model|model identifier is invalid|model_decommissioned|on-demand throughput/i;
const OUTPUT_LIMIT = /max[_ ]?(completion[_ ]?|output[_ ]?|new_)?tokens|maximum tokens you requested/i;

/** `status` is absent when a CLI or a stream reports an error without one. `body` is the whole raw text. */
export function classify(status: number | undefined, body: string): FailureKind {
  // These come first: a rate limit may well say that a request has too many tokens.
  if (TOO_LARGE.test(body)) return "too_large";
  if (NO_QUOTA.test(body)) return "billing";
  if (status === 429) return "rate_limit";
  if (status === 402) return "billing";
  if (status === 401) return "auth";
  if (status === 408 || status === 504) return "timeout";
  // The body quotes what the model wrote, which may hold any of the wordings below.
  if (INVALID_CALL.test(body)) return "invalid_call";
  if (REFUSED.test(body)) return "content_refused";
  if (RATE.test(body)) return "rate_limit";
  if (BILLING.test(body)) return "billing";
  if (status === 403 || AUTH.test(body)) return "auth";
  if (outputFillsWindow(body)) return "output_limit";
  if (status === 413 || OVERFLOW.test(body)) return "context_overflow";
  if (TIMEOUT.test(body)) return "timeout";
  if (status === undefined ? SERVER.test(body) : status >= 500) return "server_error";
  if (status === 404 || UNKNOWN_MODEL.test(body)) return "unknown_model";
  return OUTPUT_LIMIT.test(body) ? "output_limit" : "other";
}

/** vLLM words this as an overflow, but no amount of compression would help. */
function outputFillsWindow(body: string): boolean {
  const [, output, window] = /is too large: (\d+)\..{0,40}maximum context length is (\d+)/.exec(body) ?? [];
  return Number(output) >= Number(window);
}

/** Whether a refusal says that this model lacks something, which another may have. */
export function isUnsupported(text: string): boolean {
  return /unsupported|(not|n't) support|only supported|requires --/i.test(text);
}
