import type { ChatMessage } from "#core/protocol";
import { control, hasCode } from "./api.ts";
import { type Child, fill, h } from "./dom.ts";
import { count, empty, problem } from "./parts.ts";

const MOST_SHOWN = 200;
const AROUND = 120;

function textOf({ content, tool_calls = [] }: ChatMessage): string {
  return [content, ...tool_calls.map(({ function: call }) => `→ ${call.name} ${call.arguments}`)].join("\n").trim();
}

async function wholeTranscript(session_key: string): Promise<ChatMessage[]> {
  let messages: ChatMessage[] = [];
  let before: number | undefined;
  do {
    const page = await control("transcript", { session_key, before, limit: 1000 });
    messages = [...page.messages, ...messages];
    before = page.before;
  } while (before !== undefined);
  return messages;
}

function hit(message: ChatMessage, pattern: RegExp): Child {
  const text = textOf(message);
  const marked = (part: string): Child[] =>
    part.split(pattern).map((piece, index) => (index % 2 ? h("mark", {}, piece) : piece));
  const start = Math.max(text.search(pattern) - AROUND, 0);
  const excerpt = [start > 0 && "…", marked(text.slice(start, start + 3 * AROUND))];
  const summary = h("summary", {}, h("span.tag", {}, message.role), excerpt);
  return h("details.card.hit", {}, summary, h("pre", {}, marked(text)));
}

/** Searches all of a session's messages, summarised ones too. The results take the place of `transcript`. */
export function messageSearch(
  key: () => string,
  transcript: HTMLElement,
): { input: HTMLElement; results: HTMLElement } {
  const label = "Search messages";
  const input = h("input.find", { type: "search", placeholder: label, ariaLabel: label });
  const results = h("section.transcript", { hidden: true, ariaLabel: "Search results" });
  /** Read once for each search, not for each key. */
  let messages: Promise<ChatMessage[]> | undefined;

  input.oninput = async () => {
    const typed = input.value.trim();
    results.hidden = !typed;
    transcript.hidden = !results.hidden;
    messages = typed ? (messages ?? wholeTranscript(key())) : undefined;
    if (!messages) return;
    const none = empty("No message matches", "Try a shorter search.");
    try {
      const pattern = new RegExp(`(${typed.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")})`, "iu");
      const found = (await messages).filter((message) => pattern.test(textOf(message))).reverse();
      if (input.value.trim() !== typed) return;
      const total = `${count(found.length)} found, newest first${found.length > MOST_SHOWN ? `; ${MOST_SHOWN} shown` : ""}`;
      const hits = found.slice(0, MOST_SHOWN).map((message) => hit(message, pattern));
      fill(results, found.length > 0 ? [h("p.muted.small", {}, total), hits] : none);
    } catch (error) {
      messages = undefined;
      fill(results, hasCode(error, "unknown_session") ? none : problem(error));
    }
  };
  return { input, results };
}
