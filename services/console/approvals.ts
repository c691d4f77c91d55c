import type { PendingApproval } from "#runtime/admin";
import { control } from "./api.ts";
import { h, keyedList, type View } from "./dom.ts";
import { action, empty, page, pill, sessionLink, when } from "./parts.ts";
import { pulse } from "./pulse.ts";

function card(approval: PendingApproval): HTMLElement {
  const { session_key, approval_id, tool, channel, chat_id, prompt } = approval;
  const reason = h("input", { placeholder: "Reason, shown to the model if you deny", ariaLabel: "Reason" });
  const outcome = h("div");
  const answer = (approved: boolean) => (): Promise<void> =>
    control("approve", { session_key, approval_id, approved, reason: reason.value }).then(() => pulse.refresh());
  return h(
    "article.card.item.approval",
    { ariaLabel: `Approval for ${tool}` },
    h(
      "div.row",
      {},
      pill("waiting"),
      h("strong.grow", {}, "Run ", h("code", {}, tool), "?"),
      h("span.muted", {}, "expires ", when(approval.expires_at)),
    ),
    h("p.muted.clip", {}, h("a", { href: sessionLink(session_key) }, `${channel} · ${chat_id}`), ` ${prompt}`),
    h("pre", { tabIndex: 0 }, JSON.stringify(approval.arguments, null, 2)),
    h(
      "div.row",
      {},
      reason,
      action("Deny", "danger", outcome, answer(false)),
      action("Approve", "primary", outcome, answer(true)),
    ),
    outcome,
  );
}

/** The pending approvals of one session, or of all, kept current. */
export function approvalCards(signal: AbortSignal, sessionKey?: string): HTMLElement {
  const list = h("div.stack");
  const update = keyedList(list, ({ approval_id }) => approval_id, card);
  pulse.watch(signal, () =>
    update(pulse.approvals.filter(({ session_key }) => !sessionKey || session_key === sessionKey)),
  );
  return list;
}

export const approvalsView: View = (signal) => {
  const none = empty("Nothing is waiting", "A call to a tool named in krill.approval.tools waits here for a person.");
  pulse.watch(signal, () => {
    none.hidden = pulse.approvals.length > 0 || !pulse.latest;
  });
  void pulse.refresh();
  return page(
    "Approvals",
    "Tool calls that wait for a person. They hold no worker meanwhile.",
    approvalCards(signal),
    none,
  );
};
