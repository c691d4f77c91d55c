// Hooks see messages as they were sent. Krill's own fields are kept from them, and put back afterwards.
import type { ChatMessage } from "#core/protocol";

export function forHooks(messages: ChatMessage[]): ChatMessage[] {
  return messages.map(
    ({ krill_stamp: _stamp, krill_native: _native, krill_said: _said, krill_message_ids: _ids, ...message }) => message,
  );
}

/** A hook may have edited, added or removed messages, and need not hand back the fields that it does not know. */
export function fromHooks(before: ChatMessage[], after: ChatMessage[]): ChatMessage[] {
  const sameShape = before.length === after.length && before.every(({ role }, index) => after[index]?.role === role);
  const unmatched = [...before];
  return after.map((message) => {
    const { role, content, created_at } = message;
    const isSame = (other: ChatMessage): boolean =>
      other.role === role && (created_at ? other.created_at === created_at : other.content === content);
    const index = sameShape ? 0 : unmatched.findIndex(isSame);
    const [original] = index < 0 ? [] : unmatched.splice(index, 1);
    return { ...message, krill_stamp: original?.krill_stamp, krill_native: original?.krill_native };
  });
}
