/** Redis is full, loading, failing over or set up wrongly. None of these depends on what the command carries. */
const PASSING_REPLY =
  /\b(OOM|LOADING|READONLY|BUSY|CLUSTERDOWN|TRYAGAIN|MASTERDOWN|MISCONF|NOREPLICAS|NOPERM|NOAUTH|UNBLOCKED|MOVED|ASK)\b|max number of clients/;
/** ioredis gives most of its own errors neither a class nor a code. */
const LOST_CONNECTION =
  /Connection is closed|Socket timeout|Stream isn't writeable|Too many Cluster redirections|Failed to refresh slots|startup nodes|Cluster isn't ready|Cluster is ended|sentinels are unreachable|Command aborted|max retries per request/i;

/** Whether the same command may succeed later. */
export function isRedisOutage(error: Error): boolean {
  return (error.name === "ReplyError" ? PASSING_REPLY : LOST_CONNECTION).test(error.message);
}
