import { CHANNEL, control, describeSession, newId, post } from "./api.ts";
import { fill, h } from "./dom.ts";
import { action, dialog, problem } from "./parts.ts";
import type { TimelineTurn } from "./turns.ts";

/** Asks what to change, runs the turn again in a copy of the session as it was, and opens both side by side. */
export function offerFork(key: string, turn: TimelineTurn): void {
  const message = h("textarea", { value: turn.detail, autofocus: true });
  const model = h("select", {}, h("option", { value: "" }, "The session's own"));
  const outcome = h("div");
  describeSession(key).then(
    ({ models }) => model.append(...models.map((name) => h("option", { value: name }, name))),
    (error) => fill(outcome, problem(error)),
  );
  const run = action("Run the fork", "primary", outcome, async () => {
    const content = message.value.trim();
    if (!content) throw new Error("Write the message that the fork should answer.");
    const chat_id = `fork-${newId()}`;
    const copy = { session_key: key, before_message_id: turn.messageId, model: model.value || undefined };
    await control("fork", { ...copy, channel: CHANNEL, chat_id });
    await post(`channels/${CHANNEL}/messages`, { chat_id, message_id: newId(), content, stream: true });
    location.hash = `#/chat/${[chat_id, key, turn.id].map(encodeURIComponent).join("/")}`;
  });
  const about = "A new chat gets the history before this turn, and then this message. Tools that it calls really run.";
  const fields = [h("label", {}, "Message", message), h("label", {}, "Model", model)];
  dialog("Fork this turn", h("div.stack", {}, h("p.muted", {}, about), fields, outcome, h("div", {}, run)));
}
