import { opendir } from "node:fs/promises";
import { basename } from "node:path";
import { z } from "zod";
import { defineTool, type RunContext, type ToolDeclaration } from "../api.ts";
import { characterStart, type SecretFilter } from "../secrets.ts";
import { withFile, withFolder } from "./pinned.ts";
import type { PathPolicy } from "./policy.ts";
import { type Source, sourceOf } from "./source.ts";
import { atPath, FILE_TIMEOUT_MS } from "./workspace.ts";

const MAX_ENTRIES = 5000;
const SCAN_BYTES = 256 * 1024;
const END_OF_FILE = "[END OF FILE - no further content.]";

const path = z.string().describe("Relative to the workspace, or absolute.");
const reader = { repeatable: true, timeoutMs: FILE_TIMEOUT_MS };

const encoding = z.string().optional().describe("Only if it was guessed wrongly.");

/** Gives `use` the text of a file, and the start of the header that goes above a page of it. */
function withSource(
  policy: PathPolicy,
  { path, encoding }: { path: string; encoding?: string },
  place: RunContext,
  use: (source: Source, about: string) => Promise<string>,
): Promise<string> {
  return atPath(policy, { path, place, access: "browse" }, (real) =>
    withFile(real, async (file, { size }) => {
      const source = await sourceOf(file, { path, size, encoding, signal: place.signal });
      return use(
        source,
        `file: ${basename(path)}${source.note ? ` | ${source.note}` : ""} | total: ${source.size} bytes`,
      );
    }),
  );
}

export function readFileByBytes(policy: PathPolicy, secrets: SecretFilter, limit: number): ToolDeclaration {
  return defineTool({
    ...reader,
    name: "read_file",
    description: `Read a text, PDF, Word or Excel file, up to ${limit} bytes a call. Page on with offset and length.`,
    parameters: z.object({
      path,
      offset: z.int().min(0).optional().describe("The byte to start at. Default: 0."),
      length: z.int().min(1).optional().describe("How many bytes to read."),
      encoding,
    }),
    run: ({ offset = 0, length = limit, ...file }, place) =>
      withSource(policy, file, place, async (source, about) => {
        const page = await readPage(source, offset, Math.min(length, limit), secrets);
        if (page.length === 0) return `[${about}]\n${END_OF_FILE}`;
        const next = offset + page.length;
        const more = `[TRUNCATED - the file goes on. Call read_file again with offset=${next} to continue.]`;
        return `[${about} | read: bytes ${offset}-${next - 1}]\n${page.last ? END_OF_FILE : more}\n\n${page.text(page.length)}`;
      }),
  });
}

export function readFileByLines(policy: PathPolicy, secrets: SecretFilter, limit: number): ToolDeclaration {
  return defineTool({
    ...reader,
    name: "read_file",
    description: `Read a text, PDF, Word or Excel file as "<number>|<text>" lines, up to ${limit} bytes a call.`,
    parameters: z.object({
      path,
      start_line: z.int().min(1).optional().describe("The line to start at. Default: 1."),
      max_lines: z.int().min(1).optional().describe("How many lines to read."),
      encoding,
    }),
    run: ({ start_line: first = 1, max_lines = Number.POSITIVE_INFINITY, ...file }, place) =>
      withSource(policy, file, place, async (source, about) => {
        const page = await readPage(source, await offsetOfLine(source, first, place.signal), limit, secrets);
        if (page.length === 0) return `[${about}]\n${END_OF_FILE}`;

        const { count, end } = linesThatFit(page, first, max_lines, limit);
        const shown = count > 0 ? end : page.length;
        const lines = page
          .text(shown)
          .replace(/\r?\n$/, "")
          .split(/\r?\n/);
        const next = first + Math.max(count, 1);
        const why = count > 0 ? "the file goes on" : `line ${first} is longer than ${limit} bytes and was cut`;
        const more = `[TRUNCATED - ${why}. Call read_file again with start_line=${next} to continue.]`;
        const body = lines.map((line, index) => `${first + index}|${line}`).join("\n");
        return `[${about} | read: lines ${first}-${next - 1}]\n${page.last && shown === page.length ? END_OF_FILE : more}\n\n${body}`;
      }),
  });
}

export function listDir(policy: PathPolicy): ToolDeclaration {
  return defineTool({
    ...reader,
    name: "list_dir",
    description: "List the files and directories in a directory.",
    parameters: z.object({ path: z.string().describe('Relative to the workspace, which is ".", or absolute.') }),
    run: ({ path }, place) =>
      atPath(policy, { path, place, access: "browse" }, (real) =>
        withFolder(real, async (pinned) => {
          const entries: { name: string; label: string }[] = [];
          for await (const entry of await opendir(pinned, { bufferSize: 256 })) {
            if (entries.push({ name: entry.name, label: entry.isDirectory() ? "DIR: " : "FILE:" }) > MAX_ENTRIES) break;
          }
          const shown = entries.slice(0, MAX_ENTRIES).sort((a, b) => (a.name < b.name ? -1 : 1));
          const lines = shown.map(({ name, label }) => `${label} ${name}\n`).join("");
          if (entries.length > MAX_ENTRIES) return `${lines}[TRUNCATED - only ${MAX_ENTRIES} entries are shown.]`;
          return lines || "(empty directory)";
        }),
      ),
  });
}

interface Page {
  bytes: Buffer;
  length: number;
  /** The file ends with it. */
  last: boolean;
  /** Its first `length` bytes, without secrets. */
  text(length: number): string;
}

/** Reads a little around the page too: to end on a whole character, and to see secrets that cross its edges. */
async function readPage(source: Source, offset: number, max: number, secrets: SecretFilter): Promise<Page> {
  const start = Math.min(offset, secrets.margin);
  const around = await source.read(offset - start, start + max + secrets.margin + 1);
  const last = around.length <= start + max;
  const whole = last ? around.length : characterStart(around, start + max);
  const end = last || whole > start ? whole : start + max;
  const bytes = around.subarray(start, end);
  return { bytes, length: bytes.length, last, text: (length) => secrets.slice(around, start, start + length) };
}

/** Where line `number` starts; the end of the file if it has fewer. */
async function offsetOfLine(source: Source, number: number, signal: AbortSignal): Promise<number> {
  if (number === 1) return 0;
  for (let offset = 0, line = 1; ; ) {
    signal.throwIfAborted();
    const chunk = await source.read(offset, SCAN_BYTES);
    if (chunk.length === 0) return offset;
    for (let at = chunk.indexOf(10); at >= 0; at = chunk.indexOf(10, at + 1)) {
      if (++line === number) return offset + at + 1;
    }
    offset += chunk.length;
  }
}

/** Counts the whole lines at the start of `page` that stay within `limit` once they are numbered. */
function linesThatFit(page: Page, first: number, maxLines: number, limit: number): { count: number; end: number } {
  let [count, end, numbering] = [0, 0, 0];
  while (count < maxLines && end < page.length) {
    const next = page.bytes.indexOf(10, end) + 1 || (page.last ? page.length : 0);
    numbering += `${first + count}|`.length;
    if (next === 0 || (count > 0 && next + numbering > limit)) break;
    [count, end] = [count + 1, next];
  }
  return { count, end };
}
