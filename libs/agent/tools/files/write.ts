import { z } from "zod";
import { KrillError } from "#core/protocol";
import { defineTool, type ToolDeclaration } from "../api.ts";
import { encodeLike, replaceOnce } from "./edit.ts";
import { type Encoding, encodingOf, textOf } from "./encoding.ts";
import { appendToFile, createFile, replaceFile, withFile } from "./pinned.ts";
import type { PathPolicy, Place } from "./policy.ts";
import { isPdf } from "./readable.ts";
import { headOf, MAX_WHOLE_BYTES } from "./source.ts";
import { atPath, FILE_TIMEOUT_MS } from "./workspace.ts";

const path = z.string().min(1).describe("Relative to the workspace, or absolute.");

export function writeTools(policy: PathPolicy): ToolDeclaration[] {
  const queues = new Map<string, Promise<unknown>>();

  /** One change to a file at a time, since sessions share a workspace and an edit reads before it writes. */
  function change(path: string, place: Place, apply: (real: string) => Promise<void>): Promise<void> {
    return atPath(policy, { path, place, access: "write" }, (real) => {
      const run = (): Promise<void> => apply(real);
      const mine = queues.get(real)?.then(run, run) ?? run();
      queues.set(real, mine);
      return mine.finally(() => queues.get(real) === mine && queues.delete(real));
    });
  }

  return [
    defineTool({
      name: "write_file",
      description: "Write a file, creating its directories. To replace an existing file, set overwrite to true.",
      parameters: z.object({ path, content: z.string(), overwrite: z.boolean().optional() }),
      timeoutMs: FILE_TIMEOUT_MS,
      async run({ path, content, overwrite }, place) {
        await change(path, place, (real) => (overwrite ? replaceFile : createFile)(real, content));
        return `File written: ${path}`;
      },
    }),
    defineTool({
      name: "append_file",
      description: "Add text to the end of a file, creating it if need be.",
      parameters: z.object({ path, content: z.string() }),
      timeoutMs: FILE_TIMEOUT_MS,
      async run({ path, content }, place) {
        await change(path, place, async (real) => {
          // Whatever keeps the file from being read is reported by the write, if it matters.
          const head = await withFile(real, headOf).catch(() => Buffer.alloc(0));
          const encoding = await textEncoding(path, head);
          await appendToFile(real, encodeLike(content, encoding, textOf(head, encoding)));
        });
        return `Appended to ${path}`;
      },
    }),
    defineTool({
      name: "edit_file",
      description: "Replace old_text with new_text in a file. old_text must occur exactly once.",
      parameters: z.object({
        path,
        old_text: z.string().min(1),
        new_text: z.string(),
        encoding: z.string().optional().describe("Only if read_file needed it."),
      }),
      timeoutMs: FILE_TIMEOUT_MS,
      async run({ path, old_text, new_text, encoding }, place) {
        await change(path, place, async (real) => {
          const content = await withFile(real, async (file, { size }) => {
            if (size > MAX_WHOLE_BYTES) throw new KrillError("file_error", `${path} is over 32 MB, too large to edit`);
            return file.readFile();
          });
          await replaceFile(
            real,
            replaceOnce(content, await textEncoding(path, content, encoding), old_text, new_text),
          );
        });
        return `File edited: ${path}`;
      },
    }),
  ];
}

async function textEncoding(path: string, bytes: Buffer, declared?: string): Promise<Encoding> {
  const encoding = isPdf(bytes) ? undefined : await encodingOf(bytes, declared);
  if (encoding) return encoding;
  throw new KrillError("binary_file", `${path} is not a text file, and changing it as text would damage it`);
}
