import { z } from "zod";
import { ApprovalRequest } from "#core/protocol";
import { Post, parseState } from "#core/turn";
import { QUEUES } from "#infra/redis";
import type { Runtime } from "#runtime/process";

export const PendingApproval = ApprovalRequest.pick({
  approval_id: true,
  session_key: true,
  turn_id: true,
  agent_id: true,
  channel: true,
  chat_id: true,
  tool: true,
  arguments: true,
  expires_at: true,
}).extend({ prompt: z.string().describe("The message that began the turn.") });
export type PendingApproval = z.infer<typeof PendingApproval>;

/** The calls that wait for a person, soonest to expire first. Each has a timer, so the timers are their index. */
export async function pendingApprovals({
  queues,
  store,
}: Pick<Runtime, "queues" | "store">): Promise<PendingApproval[]> {
  const timers = await queues.delayed(QUEUES.background);
  const pending = timers.map(async ({ data, dueMs }): Promise<PendingApproval[]> => {
    const post = Post.safeParse(Object(data).post).data;
    if (post?.letter.kind !== "approval" || !(await store.isAwaited(post.to, post.letter.id))) return [];
    const { turn, origin } = parseState((await store.inspect(post.to))?.stateJson);
    const stage = turn?.phase.kind === "tools" ? turn.phase.stage : undefined;
    if (!turn || !origin || stage?.kind !== "approval" || stage.id !== post.letter.id) return [];
    return [
      {
        approval_id: stage.id,
        session_key: origin.route.sessionKey,
        turn_id: turn.id,
        agent_id: origin.route.agentId,
        channel: origin.context.channel,
        chat_id: origin.context.chat_id,
        ...stage.invocation,
        expires_at: new Date(dueMs).toISOString(),
        prompt: turn.userMessage,
      },
    ];
  });
  return (await Promise.all(pending)).flat().sort((a, b) => a.expires_at.localeCompare(b.expires_at));
}
