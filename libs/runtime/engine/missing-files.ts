// With no shared disk, a step may need files that are out of reach: its session's, or the prompt's. It then waits.
import { errorCode } from "#core/protocol";
import type { Session, Step } from "#core/turn";
import { isBucketFailure } from "#infra/storage";
import type { ActivationWith } from "./activation.ts";
import { placeOf } from "./remote-workspace.ts";

const RETRY_MS = 2000;
const READS_WORKSPACE: Step["kind"][] = ["call_model", "approve_call", "start_call"];

/** A `Session` lasts as long as one worker's hold on it. */
const refreshed = new WeakSet<Session>();

/** Brings the prompt's files up to date when a turn or a command starts, and when a worker takes a turn over. */
export async function refreshPromptFiles(
  { session, services }: ActivationWith<"remoteWorkspace">,
  step: Step,
): Promise<void> {
  const opening = step.kind === "begin_turn" ? step.items[0] : step.kind === "command" ? step.item : undefined;
  if (!opening && (refreshed.has(session) || !READS_WORKSPACE.includes(step.kind))) return;
  const now = session.state.turn?.startedAt ?? session.env.now();
  await services.remoteWorkspace?.refresh(placeOf(session, opening?.origin ?? session.origin), now);
  refreshed.add(session);
}

export function lacksFiles(step: Step, error: unknown): boolean {
  return errorCode(error) === "workspace_unavailable" || (step.kind === "load" && isBucketFailure(error));
}

/** Timers are set for whole multiples of the delay, so however often a waiting actor is woken, it has one. */
export function retryLater(session: Session): void {
  for (const item of session.mailbox) if (item.kind === "retry") session.take(item);
  const at = (Math.floor(session.env.now() / RETRY_MS) + 1) * RETRY_MS;
  const post = { to: session.actor, letter: { kind: "retry" } } as const;
  session.effect({ kind: "set_timer", timer: `retry-${session.actor}-${at}`, at, post });
}
