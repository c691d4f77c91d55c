import type { DeadLetterPage, StoredDeadLetter } from "#runtime/admin";
import { get, post, request } from "./api.ts";
import { fill, h, keyedList, type View } from "./dom.ts";
import { action, empty, page, pill, problem, when } from "./parts.ts";
import { pulse } from "./pulse.ts";

function card(letter: StoredDeadLetter, done: (note: string) => Promise<void>): HTMLElement {
  const { id, truncated, body_encoding } = letter;
  const outcome = h("div");
  const body = h("div", {}, h("pre", { tabIndex: 0 }, letter.body || " "));
  let editor: HTMLTextAreaElement | undefined;

  const edit = action("Edit", "quiet", outcome, async () => {
    // The list holds only the start of a long body.
    const whole = await get<StoredDeadLetter>(`dead/${id}`);
    editor = h("textarea.code", { value: body_encoding ? "" : whole.body, ariaLabel: "Body", spellcheck: false });
    fill(body, editor);
    editor.focus();
    edit.hidden = true;
  });
  const discard = action("Discard", "danger", outcome, async () => {
    if (!confirm(`Discard dead letter ${id} for good?`)) return;
    await request(`dead/${id}`, { method: "DELETE" });
    await done(`Dead letter ${id} was discarded.`);
  });
  const replay = action("Replay", "primary", outcome, async () => {
    await post(`dead/${id}/replay`, { body: editor?.value });
    await done(`Dead letter ${id} was sent again. If it is refused again, it comes back here.`);
  });
  const caveat = truncated ? "Cut short; edit it to replay." : body_encoding && "Not UTF-8; shown in base64.";
  return h(
    "article.card.item",
    { ariaLabel: `Dead letter ${id}` },
    h(
      "div.row",
      {},
      pill(letter.code, "failed"),
      h("code.grow.clip", {}, letter.subject),
      h("span.muted", {}, `#${id} · `, when(letter.time)),
    ),
    h("p", {}, letter.reason),
    body,
    h("div.row", {}, h("span.muted.grow", {}, caveat), edit, discard, replay),
    outcome,
  );
}

export const deadView: View = (signal) => {
  const [list, state, note] = [h("div.stack"), h("div"), h("p.note", { role: "status" })];
  const done = (text: string): Promise<void> => {
    note.textContent = text;
    return pulse.refresh();
  };
  const update = keyedList<StoredDeadLetter>(
    list,
    ({ id }) => String(id),
    (letter) => card(letter, done),
  );

  const load = async (): Promise<void> => {
    const { letters, total } = await get<DeadLetterPage>("dead", signal);
    update(letters);
    fill(
      state,
      total === 0 && empty("No dead letters", "A message that Krill refuses is kept here for 14 days."),
      total > letters.length && h("p.muted", {}, `These are the newest of ${total}. \`krill dead\` reaches them all.`),
    );
  };
  pulse.watch(signal, () => void load().catch((error) => fill(state, !pulse.error && problem(error))));
  return page(
    "Dead letters",
    "Input that Krill refused. Mend the cause or the message, then replay it.",
    note,
    list,
    state,
  );
};
