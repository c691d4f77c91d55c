import { type ApiError, ErrorCode, NatsError } from "nats";

/** JetStream's own error codes. */
export const JETSTREAM = {
  accountFull: 10002,
  tooManyPending: 10121,
  noStorageLeft: 10047,
  messageNotFound: 10037,
  messageTooLarge: 10054,
  streamExists: 10058,
  streamNotFound: 10059,
} as const;

const LOST_CONNECTION: string[] = [
  ErrorCode.Timeout,
  ErrorCode.NoResponders,
  ErrorCode.Disconnect,
  ErrorCode.ConnectionClosed,
  ErrorCode.ConnectionDraining,
  ErrorCode.RequestError,
  ErrorCode.JetStream408RequestTimeout,
];

export function jetStreamCode(error: unknown): number | undefined {
  return refusalOf(error)?.err_code;
}

/** Why JetStream refused a request, if it answered at all. Its "unavailable" shares the code of "no responders". */
export function refusalOf(error: unknown): ApiError | undefined {
  return error instanceof NatsError ? error.api_error : undefined;
}

/** Whether the same request may succeed later: NATS is away, busy, full or set up wrongly, whatever the request carries. */
export function isNatsOutage(error: unknown): boolean {
  if (!(error instanceof NatsError)) return false;
  const { api_error: refusal, code } = error;
  if (!refusal) return LOST_CONNECTION.includes(code) || code === ErrorCode.PermissionsViolation;
  if (/too? large/.test(refusal.description)) return false;
  return refusal.code === 503 || refusal.code === 429 || refusal.err_code === JETSTREAM.accountFull;
}
