import { constants } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { errorCode, KrillError } from "#core/protocol";

/** A command in the sandbox can put a link or a pipe in the workspace, which this process must not follow or wait on. */
async function withPlainFile<T>(path: string, flags: number, use: (file: FileHandle) => Promise<T>): Promise<T> {
  const refusal = new KrillError("not_a_file", `${path} is a link, a pipe or a folder. Make it a plain file.`);
  const file = await open(path, flags | constants.O_NOFOLLOW | constants.O_NONBLOCK).catch((error) => {
    throw errorCode(error) === "ELOOP" ? refusal : error;
  });
  try {
    if (!(await file.stat()).isFile()) throw refusal;
    return await use(file);
  } finally {
    await file.close();
  }
}

/** Undefined if there is no such file. */
export async function readText(path: string): Promise<string | undefined> {
  try {
    const bytes = await withPlainFile(path, constants.O_RDONLY, (file) => file.readFile());
    const mark = bytes.toString("hex", 0, 2);
    return new TextDecoder(mark === "fffe" ? "utf-16le" : mark === "feff" ? "utf-16be" : "utf-8").decode(bytes);
  } catch (error) {
    if (errorCode(error) === "ENOENT" || errorCode(error) === "ENOTDIR") return undefined;
    throw error;
  }
}

export function appendText(path: string, text: string): Promise<void> {
  const flags = constants.O_WRONLY | constants.O_CREAT | constants.O_APPEND;
  return withPlainFile(path, flags, (file) => file.appendFile(text));
}
