// A tool that the caller runs. The turn waits for it as it does for an approval: with no worker, up to a deadline.
import { toolError } from "#core/protocol";
import type { Effect, Invocation } from "./effects.ts";
import { envelope, turnAddressee } from "./say.ts";
import type { Session } from "./session.ts";

export function isCallerTool({ origin }: Session, name: string): boolean {
  return origin.request?.tools?.some((tool) => tool.name === name) ?? false;
}

export function callCaller(session: Session, invocation: Invocation): void {
  const { env, config } = session;
  const id = `call_${env.newId().replaceAll("-", "")}`;
  const expiresAt = env.now() + config.krill.approval.timeout_sec * 1000;
  session.batch.stage = { kind: "caller", invocation, id, since: env.now(), expiresAt };
  session.draft.awaiting = id;
  session.effect(callerTimer(session, id, expiresAt));
  const call = { call_id: id, ...invocation, expires_at: new Date(expiresAt).toISOString() };
  const base = envelope(env.newId(), turnAddressee(session), "");
  session.effect({ kind: "publish", message: { ...base, kind: "tool_call", final: false, ...call } });
}

export function callerTimer({ actor }: Session, call: string, at: number): Effect {
  const result = toolError("The call timed out: the application did not answer it, so its outcome is unknown.");
  const letter = { kind: "tool_result", call, result, durationMs: 0 } as const;
  return { kind: "set_timer", timer: call, at, post: { to: actor, letter, answers: call } };
}
