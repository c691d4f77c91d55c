import { z } from "zod";
import { KrillError } from "#core/protocol";
import { defineTool, type ToolDeclaration } from "../api.ts";
import { appendToFile, createFile, replaceFile, withFile } from "./pinned.ts";
import type { PathPolicy, Place } from "./policy.ts";
import { atPath, FILE_TIMEOUT_MS } from "./workspace.ts";

const MAX_EDIT_BYTES = 32 * 1024 * 1024;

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
        await change(path, place, (real) => appendToFile(real, content));
        return `Appended to ${path}`;
      },
    }),
    defineTool({
      name: "edit_file",
      description: "Replace old_text with new_text in a file. old_text must occur exactly once.",
      parameters: z.object({ path, old_text: z.string().min(1), new_text: z.string() }),
      timeoutMs: FILE_TIMEOUT_MS,
      async run({ path, old_text, new_text }, place) {
        await change(path, place, async (real) => {
          const content = await withFile(real, async (file, { size }) => {
            if (size > MAX_EDIT_BYTES) throw new KrillError("file_error", `${path} is over 32 MB, too large to edit`);
            return file.readFile();
          });
          await replaceFile(real, replaceOnce(content, Buffer.from(old_text), Buffer.from(new_text)));
        });
        return `File edited: ${path}`;
      },
    }),
  ];
}

/** On bytes, so that the rest of the file survives even if it is not UTF-8. */
function replaceOnce(content: Buffer, old: Buffer, replacement: Buffer): Buffer {
  const at = content.indexOf(old);
  if (at < 0)
    throw new KrillError("edit_failed", "old_text not found in the file. It must match exactly, spaces included");
  let count = 0;
  for (let next = at; next >= 0; next = content.indexOf(old, next + 1)) count++;
  if (count > 1) throw new KrillError("edit_failed", `old_text appears ${count} times. Add context to make it unique`);
  return Buffer.concat([content.subarray(0, at), replacement, content.subarray(at + old.length)]);
}
