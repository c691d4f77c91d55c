// Turns what a program printed into plain text of a bounded length.
import { isUtf8 } from "node:buffer";
import { stripVTControlCharacters } from "node:util";
import { cutBytes } from "#core/protocol";
import type { Captured } from "#infra/sandbox";
import { encodingOf, textOf, UTF8 } from "../files/encoding.ts";
import { characterStart, type SecretFilter } from "../secrets.ts";

/** How much to capture at each end. More than is shown, since colours and progress bars shrink to little. */
export const CAPTURED_BYTES = 64 * 1024;

/** The start and the end, in at most `limit` bytes: errors and summaries come last. */
export async function excerptOf(
  { start, skipped, end }: Captured,
  limit: number,
  secrets: SecretFilter,
): Promise<string> {
  const whole = skipped === 0;
  const head = whole ? Buffer.concat([start, end]) : start.subarray(0, characterStart(start, start.length - 1));
  const total = start.length + skipped + end.length;
  // `find -print0` and its like put a NUL where a line ends.
  const encoding = /^(\P{Cc}{2,}\0)+\P{Cc}*$/u.test(head.toString()) && isUtf8(head) ? UTF8 : await encodingOf(head);
  if (!encoding) return `[${total} bytes of binary output are left out]\n`;

  const first = secrets.text(plainText(textOf(head, encoding)));
  if (whole && Buffer.byteLength(first) <= limit) return first;
  // Where the capture itself was cut, a piece of a secret may be left that no filter knows.
  const margin = whole ? 0 : secrets.margin;
  const last = whole ? first : secrets.text(plainText(encoding.decode(end))).slice(margin);
  const opening = cutBytes(first.slice(0, Math.max(0, first.length - margin)), limit >> 1);
  const bytes = Buffer.from(last);
  const closing = bytes.toString("utf8", characterStart(bytes, Math.max(0, bytes.length - (limit >> 1))));
  const omitted = total - Buffer.byteLength(opening + closing);
  return `${opening}\n... (truncated, ${omitted} more bytes) ...\n${closing}`;
}

/** What a terminal would be left showing, without its colours. */
function plainText(printed: string): string {
  // biome-ignore lint/suspicious/noControlCharactersInRegex: Node's function leaves part of a window's title behind.
  const lines = stripVTControlCharacters(printed.replace(/\x1b\][^\x07\x1b]*(\x07|\x1b\\)/g, "")).split(/[\n\0]/);
  return lines
    .map((line) => line.split("\r").findLast((drawn) => drawn !== "") ?? "")
    .join("\n")
    .replace(/[^\n][\b]|(?![\t\n])\p{Cc}/gu, "");
}
