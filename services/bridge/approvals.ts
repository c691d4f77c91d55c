// Approval requests as posts with two buttons. A press is looked up in NATS, so it works after any restart.
import { type ApprovalRequest, type Client, KrillError } from "#client";
import type { Config } from "#core/config";
import { sha256 } from "#core/protocol";
import type { Platform, Post, Press } from "./platform.ts";
import { split } from "./split.ts";

/** Slack's limit for text beside buttons. */
const MAX_LENGTH = 3000;
const ROOM_FOR_OUTCOME = 20;
const LONGEST_REPLAY_MS = 7 * 86_400_000;
const GONE = "That is no longer waiting.";

const tokenOf = ({ approval_id }: ApprovalRequest): string => sha256(approval_id).slice(0, 32);

/** All the arguments are shown, however many posts that takes: nobody should approve what they cannot see. */
export function approvalPosts(request: ApprovalRequest, { dialect, maxLength }: Platform): Post[] {
  const markdown = `${request.content}\n\`\`\`json\n${JSON.stringify(request.arguments, null, 2)}\n\`\`\``;
  const texts = split(markdown, dialect, Math.min(maxLength, MAX_LENGTH) - ROOM_FOR_OUTCOME);
  const buttons = ["Approve", "Deny"].map((label) => ({ label, data: `${label}:${tokenOf(request)}` }));
  return texts.map((text, index) => (index === texts.length - 1 ? { text, buttons } : { text }));
}

/** An operator may. So may the person whose message led to the call, unless the agent serves strangers. */
function mayDecide({ audience, operators }: Config["krill"], request: ApprovalRequest, press: Press): boolean {
  const presser = `${request.channel}:${press.sender.id}`.toLowerCase();
  if (operators.some((operator) => operator.trim().toLowerCase() === presser)) return true;
  if (audience === "public") return false;
  // A scheduled turn has no asker.
  const asker: unknown = Object(request.metadata).sender_id;
  return asker === undefined ? press.isDirect : asker === press.sender.id;
}

async function findRequest(
  krill: Pick<Client, "missed">,
  withinMs: number,
  fits: (request: ApprovalRequest) => boolean,
): Promise<ApprovalRequest | undefined> {
  for await (const message of krill.missed(withinMs)) if (message.kind === "approval" && fits(message)) return message;
  return undefined;
}

/** Acts on a press. `decided` is set if it settled the request. */
export async function decide(
  krill: Pick<Client, "missed" | "approve">,
  settings: Config["krill"],
  press: Press,
): Promise<{ notice: string; decided?: ApprovalRequest }> {
  const [choice, token] = press.data.split(":");
  const withinMs = Math.min(settings.approval.timeout_sec * 1000 + 60_000, LONGEST_REPLAY_MS);
  try {
    const request = await findRequest(
      krill,
      withinMs,
      (one) => tokenOf(one) === token && one.chat_id.split("/")[0] === press.chat_id,
    );
    if (!request) return { notice: GONE };
    if (!mayDecide(settings, request, press)) return { notice: "That is not yours to decide." };
    await krill.approve(request, choice === "Approve");
    return { notice: choice === "Approve" ? "Approved." : "Denied.", decided: request };
  } catch (error) {
    if (!(error instanceof KrillError)) throw error;
    return { notice: error.retryable ? "The agent is out of reach. Press again shortly." : GONE };
  }
}
