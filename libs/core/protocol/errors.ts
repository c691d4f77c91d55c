import type { z } from "zod";

/** Code branches on `code` and `retryable`; people read the message, which names the cause and the remedy. */
export class KrillError extends Error {
  override readonly name: string = "KrillError";
  readonly code: string;
  readonly retryable: boolean;
  /** The field of a request that is at fault, if one is. */
  readonly field?: string;

  constructor(code: string, message: string, options: { retryable?: boolean; field?: string; cause?: unknown } = {}) {
    super(message, { cause: options.cause });
    this.code = code;
    this.field = options.field;
    this.retryable = options.retryable ?? false;
  }
}

export function errorText(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return error.errors.map(errorText).join("; ");
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a Node, NATS or Krill error. */
export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

/** Writes a path the way people do: `agents.list[2].id`. */
export function keyPath(path: readonly PropertyKey[]): string {
  return path
    .map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key)}`))
    .join("")
    .replace(/^\./, "");
}

/** The first few faults of a failed parse, each after the field it is in. */
export function describeIssues(error: z.ZodError): string {
  return error.issues
    .slice(0, 5)
    .map((issue) => (issue.path.length > 0 ? `${keyPath(issue.path)}: ${issue.message}` : issue.message))
    .join("; ");
}
