import { keyVariable, type ModelEndpoint } from "#core/config";
import { cutCodePoints, KrillError, type Usage } from "#core/protocol";
import { classify, type FailureKind } from "./classify.ts";

/** What a caller can do about a failed call. */
interface Recourse {
  /**
   * `rejected`: the provider objects to what the request holds, so the same request would fail again.
   * `too_large`: the request fits the model, but not the account's rate limit or a fallback, so a smaller one may pass.
   * `invalid_call`: the provider found fault with the model's tool call, so the model can be told and asked again.
   */
  fault?: "rejected" | "too_large" | "invalid_call";
  /** With `invalid_call`: the provider's words, for the model. */
  correction?: string;
  /** What the failed tries were billed. */
  usage?: Usage;
}

/** What callers see: the history must shrink, the provider refuses it, or every try has failed. */
export class ProviderError extends KrillError {
  override readonly name = "ProviderError";

  constructor(
    code: "context_overflow" | "content_refused" | "provider_error",
    message: string,
    readonly recourse: Recourse = {},
  ) {
    super(code, message);
  }
}

interface FailureDetails {
  status?: number;
  body?: string;
  /** The body of the request. */
  sent?: string;
  retryAfterMs?: number;
  usage?: Usage;
}

/** Why one try on one model failed. It may quote a secret, so it never leaves this lib as it is. */
export class AttemptError extends Error {
  override readonly name = "AttemptError";

  constructor(
    readonly kind: FailureKind,
    message: string,
    readonly details: FailureDetails = {},
  ) {
    super(message);
  }

  /** For metrics and traces. */
  get code(): string {
    return this.kind;
  }
}

/** `body` is parsed JSON of any shape, or plain text. */
export function failureOf(status: number | undefined, body: unknown, details: FailureDetails = {}): AttemptError {
  const text = typeof body === "string" ? body : (JSON.stringify(body) ?? "");
  const message = [status, messageIn(body) ?? text].filter(Boolean).join(" ");
  return new AttemptError(classify(status, text), message, { ...details, status, body: text });
}

/** An error inside a 200. The provider had accepted the request, so without a better clue it is the server's. */
export function embeddedFailure(error: unknown): AttemptError {
  const { code, status, status_code } = Object(error);
  const inner = [code, status, status_code].map(Number).find((value) => value >= 400 && value < 600);
  const failure = failureOf(inner, error);
  const unexplained = inner === undefined && failure.kind === "other" && !/invalid_request/.test(JSON.stringify(error));
  return unexplained ? new AttemptError("server_error", failure.message) : failure;
}

function messageIn(body: unknown): string | undefined {
  if (typeof body === "string") return body;
  if (Array.isArray(body)) return messageIn(body[0]);
  if (typeof body !== "object" || body === null) return undefined;
  const { error, message, detail, msg } = body as Record<string, unknown>;
  return messageIn(error ?? message ?? detail ?? msg);
}

/** Gemini names the wait in the body. */
export function retryAfterMs(headers: Pick<Headers, "get">, body = "", now = Date.now()): number | undefined {
  const seconds = headers.get("retry-after") || undefined;
  const candidates = [
    Number(headers.get("retry-after-ms") || undefined),
    Number(seconds) * 1000,
    Date.parse(seconds ?? "") - now,
    Number(/"retryDelay":\s*"([\d.]+)s"/.exec(body)?.[1]) * 1000,
  ];
  const wait = candidates.find(Number.isFinite);
  return wait === undefined ? undefined : Math.max(0, wait);
}

/** The cause and the remedy, for a person. Secrets go before the cut, so that no half of one is left. */
export function explain(failure: AttemptError, endpoint: ModelEndpoint, redact: (text: string) => string): string {
  const whole = redact(failure.message).replace(/\s+/g, " ").trim();
  const cause = cutCodePoints(whole, 500).replace(/\.$/, "");
  return redact(`model "${endpoint.name}": ${cause}. ${remedy(failure, endpoint)}`.trim());
}

function remedy({ kind, details }: AttemptError, endpoint: ModelEndpoint): string {
  const base = `api_base (${endpoint.apiBase.replace(/\/\/[^/@]*@/, "//")})`;
  switch (kind) {
    case "auth":
      return loginRemedy(endpoint);
    case "billing":
      return "Add credit to the provider account.";
    case "proxy":
      return "Check the proxy of its model_list entry, or HTTPS_PROXY, HTTP_PROXY and NO_PROXY.";
    case "too_large":
      return "One request is more than the account's limit for a minute. Raise that limit, lower the entry's context_window, or add model_fallbacks.";
    case "invalid_call":
      return "The model keeps making tool calls that its provider cannot read. Try again, or choose another model.";
    case "network":
      return `Check that ${base}, or OPENAI_BASE_URL, is right and reachable from this machine.`;
    case "timeout":
      return "If the model is just slow, raise request_timeout in its model_list entry.";
    case "rate_limit":
      return details.retryAfterMs
        ? `The provider's rate limit asks for a wait of ${Math.ceil(details.retryAfterMs / 1000)} s. Try again then, or add model_fallbacks.`
        : "This is the provider's rate limit or quota. Try again later, set rpm, or add model_fallbacks.";
    case "server_error":
      return "The fault is the provider's. Try again later, or add model_fallbacks.";
    case "unknown_model":
      return `Check the model id "${endpoint.model}" (model in model_list, or KRILL_MODEL) and ${base}${endpoint.protocol === "chat-completions" ? ", which usually ends in /v1" : ""}.`;
    case "output_limit":
      return "Set max_tokens in its model_list entry to what this model allows.";
    case "content_refused":
      return "The provider's content filter refused it; try other words.";
    case "context_overflow":
    case "other":
      return "";
    default:
      return kind satisfies never;
  }
}

function loginRemedy({ protocol, provider }: ModelEndpoint): string {
  if (protocol.endsWith("-cli")) return "Log in to the CLI as the user that runs Krill.";
  if (protocol === "bedrock")
    return "Check AWS's credentials, or the key in api_keys, and that they may invoke this model.";
  const variable = keyVariable(provider);
  return `Check the API key: api_keys of its model_list entry${variable ? `, or ${variable}` : ""}.`;
}

/** The error in the body of a 200, wherever the provider puts it. */
export function errorIn(json: unknown): unknown {
  const payload = Object(Array.isArray(json) ? json[0] : json);
  if (payload.error) return payload.error;
  if (payload.object === "error" || payload.type === "error") return payload;
  if (payload.base_resp?.status_code) return { message: payload.base_resp.status_msg };
  return !payload.choices && (payload.message || payload.msg || payload.detail) ? payload : undefined;
}
