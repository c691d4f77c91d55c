import { z } from "zod";
import { type ErrorReply, errorText, KrillError } from "#core/protocol";
import { isRedisOutage } from "#infra/redis";
import type { Runtime } from "#runtime/process";

export const Failure = z.object({
  code: z.string(),
  message: z.string(),
  field: z.string().optional().describe("The field, parameter or header at fault, if one is."),
});

export const OpenAiFailure = z.object({
  error: z.object({ message: z.string(), type: z.string(), param: z.string().nullable(), code: z.string() }),
});

const CODES_BY_STATUS: Record<number, string[]> = {
  400: ["invalid_request", "invalid_message", "invalid_media", "context_overflow", "content_refused"],
  401: ["unauthorized"],
  403: ["forbidden", "forbidden_host", "forbidden_origin"],
  404: [
    "not_found",
    "model_not_found",
    "media_not_found",
    "unknown_session",
    "unknown_job",
    "unknown_approval",
    "unknown_call",
    "unknown_message",
    "previous_response_not_found",
    "unknown_dead_letter",
    "unknown_request",
  ],
  409: ["turn_active", "not_replayable", "session_exists", "aborted"],
  413: ["body_too_large", "message_too_large", "media_too_large", "quota_exceeded"],
  429: ["steering_queue_full", "rate_limited", "spending_limit"],
  502: ["provider_error", "invalid_output"],
  503: ["unavailable", "storage_unavailable", "overloaded", "closed"],
};

function statusOf(code: string): number {
  const listed = Object.entries(CODES_BY_STATUS).find(([, codes]) => codes.includes(code));
  return listed ? Number(listed[0]) : code.includes("token_limit") ? 429 : 500;
}

/** A message's final `error`. Its turn may have had effects, so clients are told not to repeat it unasked. */
export class FinalError extends KrillError {
  constructor({ code, content }: ErrorReply) {
    super(code, content);
  }
}

function toKrillError(error: unknown, { log, settings, bus }: Pick<Runtime, "log" | "settings" | "bus">): KrillError {
  if (error instanceof KrillError) return error;
  const { statusCode = 500 } = error as { statusCode?: number };
  if (statusCode === 413) {
    const remedy = "Upload files to /api/media; agents.defaults.max_media_size limits those.";
    return new KrillError("body_too_large", `The body is too large. ${remedy}`);
  }
  if (statusCode < 500) return new KrillError("invalid_request", errorText(error));
  if (!bus.connected) return new KrillError("unavailable", "NATS is out of reach. Try again shortly.");
  if (error instanceof Error && isRedisOutage(error)) {
    return new KrillError("unavailable", `Redis refused the request (${errorText(error)}). Try again shortly.`);
  }
  log.error({ err: error }, "an HTTP request failed");
  return new KrillError("internal_error", `${settings.redact(errorText(error))}. The log of ingress has details.`);
}

/** The response for anything thrown: in OpenAI's shape under /v1, else in Krill's. */
export function describeFailure(
  error: unknown,
  url: string,
  runtime: Pick<Runtime, "log" | "settings" | "bus">,
): { status: number; headers: Record<string, string>; body: z.infer<typeof Failure | typeof OpenAiFailure> } {
  const { code, message, field } = toKrillError(error, runtime);
  const status = statusOf(code);
  const headers = {
    ...(status === 401 && { "www-authenticate": "Bearer" }),
    ...(error instanceof FinalError && { "x-should-retry": "false" }),
  };
  if (!url.startsWith("/v1/")) return { status, headers, body: { code, message, field } };
  const type = status >= 500 ? "server_error" : status === 429 ? "rate_limit_error" : "invalid_request_error";
  return { status, headers, body: { error: { message, type, param: field ?? null, code } } };
}
