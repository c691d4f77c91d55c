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
  /`inputs` tokens \+ `max_new_tokens`|request_too_large/,
);
const REFUSED = anyOf(
  /content exists risk|content[_ ](management )?(filter|policy)|data_?inspection_?failed/,
  /(inappropriate|sensitive|prohibited)[_ ]content|sensitivecontent|considered high risk|敏感内容/,
  /flagged (as|for|by)|violat\w+ our usage polic/,
);
const RATE =
  /rate[_ -]?limit|too many requests|(tokens|requests) per (min|day)|quota|overloaded|resource[_ ]exhausted/i;
const BILLING = /credit balance|insufficient[_ ](balance|credits?|funds)|payment required|arrearage/i;
const AUTH =
  /(invalid|incorrect)[_ ](x-)?api[_ -]?key|api[_ ]key[_ ](not valid|invalid|expired)|unauthori[sz]ed|not logged in/i;
const TIMEOUT = /timed? ?out\b|deadline[_ ]exceeded/i;
const SERVER = /server[_ ]error|service unavailable|bad gateway|"api_error"/i;
const UNKNOWN_MODEL =
  /model_not_found|(unknown|invalid|no such) model|model.{0,80}not (found|exist)|not a valid model/i;
const OUTPUT_LIMIT = /max_(completion_|output_)?tokens/i;

/** `status` is absent when a CLI or a stream reports an error without one. `body` is the whole raw text. */
export function classify(status: number | undefined, body: string): FailureKind {
  // These come first: a rate limit may well say that a request has too many tokens.
  if (status === 429) return "rate_limit";
  if (status === 402) return "billing";
  if (status === 401) return "auth";
  if (status === 408 || status === 504) return "timeout";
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
