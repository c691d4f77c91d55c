import { cutCodePoints } from "#core/protocol";
import { type Dialect, format } from "./format.ts";

const FENCE = /^ {0,3}(`{3,}|~{3,})([^`\n]*)$/gm;

/** The fence that is still open at the end of `text`, with its language. */
function openFence(text: string): { marks: string; language: string } | undefined {
  let open: { marks: string; language: string } | undefined;
  for (const [, marks = "", rest = ""] of text.matchAll(FENCE)) {
    if (!open) open = { marks, language: rest.trim().slice(0, 20) };
    else if (marks.startsWith(open.marks) && !rest.trim()) open = undefined;
  }
  return open;
}

/** Cuts after at most `max` code points: at a line break, else at a space. A code block is closed and opened again. */
function cut(text: string, max: number): [head: string, rest: string] {
  const most = cutCodePoints(text, max);
  if (most === text) return [text, ""];
  const at = [most.lastIndexOf("\n"), most.lastIndexOf(" ")].find((index) => index > most.length / 2);
  const [head, rest] = at ? [text.slice(0, at), text.slice(at + 1)] : [most, text.slice(most.length)];
  const fence = openFence(head);
  const opening = fence ? `${fence.marks}${fence.language}\n` : "";
  // The rest must get shorter, whatever the fence.
  return fence && opening.length < head.length ? [`${head}\n${fence.marks}`, opening + rest] : [head, rest];
}

/** Markdown as posts in a platform's markup, each of at most `maxLength` UTF-16 units. */
export function split(markdown: string, dialect: Dialect, maxLength: number): string[] {
  const posts: string[] = [];
  for (let text = markdown.replace(/\r\n?/g, "\n"), max = maxLength; text; ) {
    const [head, rest] = cut(text, max);
    const post = format(head, dialect);
    if (post.length > maxLength) {
      max = Math.max(1, Math.floor(max * Math.min(0.95, maxLength / post.length)));
      continue;
    }
    if (post) posts.push(post);
    [text, max] = [rest, maxLength];
  }
  return posts;
}
