import type { ModelEndpoint } from "#config";
import { cutCodePoints, KrillError } from "#protocol";
import { classify, type FailureKind } from "./classify.ts";

/** What callers see: the history must shrink, the provider refuses it, or every try has failed. */
export class ProviderError extends KrillError {
  override readonly name = "ProviderError";
  declare readonly code: "context_overflow" | "content_refused" | "provider_error";

  /** The provider objects to what the request holds, so the same request would fail again. */
  readonly rejected: boolean;

  constructor(code: ProviderError["code"], message: string, rejected = code === "content_refused") {
    super(code, message);
    this.rejected = rejected;
  }
}

interface FailureDetails {
  status?: number;
  body?: string;
  retryAfterMs?: number;
}

/** Why one try on one model failed. It may quote a secret, so it never leaves this lib as it is. */
export class Failure extends Error {
  override readonly name = "Failure";

  constructor(
    readonly kind: FailureKind,
    message: string,
    readonly details: FailureDetails = {},
  ) {
    super(message);
  }
}

/** `body` is parsed JSON of any shape, or plain text. */
export function failureOf(status: number | undefined, body: unknown, retryAfterMs?: number): Failure {
  const text = typeof body === "string" ? body : (JSON.stringify(body) ?? "");
  const message = [status, messageIn(body) ?? text].filter(Boolean).join(" ");
  return new Failure(classify(status, text), message, { status, body: text, retryAfterMs });
}

/** An error inside a 200. The provider had accepted the request, so without a better clue it is the server's. */
export function embeddedFailure(error: unknown): Failure {
  const { code, status, status_code } = Object(error);
  const inner = [code, status, status_code].map(Number).find((value) => value >= 400 && value < 600);
  const failure = failureOf(inner, error);
  const unexplained = inner === undefined && failure.kind === "other" && !/invalid_request/.test(JSON.stringify(error));
  return unexplained ? new Failure("server_error", failure.message) : failure;
}

function messageIn(body: unknown): string | undefined {
  if (typeof body === "string") return body;
  if (Array.isArray(body)) return messageIn(body[0]);
  if (typeof body !== "object" || body === null) return undefined;
  const { error, message, detail, msg } = body as Record<string, unknown>;
  return messageIn(error ?? message ?? detail ?? msg);
}

export function retryAfterMs(headers: Pick<Headers, "get">, now = Date.now()): number | undefined {
  const seconds = headers.get("retry-after") || undefined;
  const candidates = [
    Number(headers.get("retry-after-ms") || undefined),
    Number(seconds) * 1000,
    Date.parse(seconds ?? "") - now,
  ];
  const wait = candidates.find(Number.isFinite);
  return wait === undefined ? undefined : Math.max(0, wait);
}

/** The cause and the remedy, for a person. Secrets go before the cut, so that no half of one is left. */
export function explain(failure: Failure, endpoint: ModelEndpoint, redact: (text: string) => string): string {
  const whole = redact(failure.message).replace(/\s+/g, " ").trim();
  const cause = cutCodePoints(whole, 500).replace(/\.$/, "");
  return redact(`model "${endpoint.name}": ${cause}. ${remedy(failure, endpoint)}`.trim());
}

function remedy({ kind, details }: Failure, endpoint: ModelEndpoint): string {
  const base = `api_base (${endpoint.apiBase.replace(/\/\/[^/@]*@/, "//")})`;
  switch (kind) {
    case "auth":
      return endpoint.protocol === "openai"
        ? "Check the API key: api_keys of its model_list entry, or OPENAI_API_KEY."
        : "Log in to the CLI as the user that runs Krill.";
    case "billing":
      return "Add credit to the provider account.";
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
      return `Check the model id "${endpoint.model}" (model in model_list, or KRILL_MODEL) and ${base}, which usually ends in /v1.`;
    case "output_limit":
      return "Lower agents.defaults.max_tokens (KRILL_AGENTS_DEFAULTS_MAX_TOKENS) to what this model allows.";
    case "content_refused":
      return "The provider's content filter refused it; try other words.";
    case "context_overflow":
    case "other":
      return "";
    default:
      return kind satisfies never;
  }
}
