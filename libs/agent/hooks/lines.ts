import type { Readable } from "node:stream";

const LF = 0x0a;

/**
 * Calls `onLine` for each line, splitting on line feeds only (readline also splits on U+2028, which JSON may hold).
 * Of a line over `maxBytes` it gets the start, marked as cut; the rest is read and dropped.
 */
export function readLines(stream: Readable, maxBytes: number, onLine: (line: string, cut: boolean) => void): void {
  let parts: Buffer[] = [];
  let size = 0;
  const add = (part: Buffer): void => {
    if (size < maxBytes) parts.push(part.subarray(0, maxBytes - size));
    size += part.length;
  };
  const flush = (): void => {
    const [line, cut] = [Buffer.concat(parts).toString(), size > maxBytes];
    [parts, size] = [[], 0];
    if (line.trim()) onLine(line, cut);
  };

  stream.on("data", (chunk: Buffer) => {
    let start = 0;
    for (let feed = chunk.indexOf(LF); feed >= 0; feed = chunk.indexOf(LF, start)) {
      add(chunk.subarray(start, feed));
      flush();
      start = feed + 1;
    }
    add(chunk.subarray(start));
  });
  stream.on("end", flush);
}
