import { format } from "node:util";
import { pino } from "pino";
import { cutCodePoints, errorCode, errorText } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { printable } from "../terminal.ts";

export const say = (line: string): void => console.error(printable(line));

export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, null, 2));
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

export function oneLine(text: string, max: number): string {
  const line = printable(text).replace(/\s+/g, " ");
  return line.length > max ? `${cutCodePoints(line, max - 1)}…` : line;
}

export function printTable(header: string[], rows: string[][]): void {
  const widths = header.map((title, at) =>
    rows.reduce((most, row) => Math.max(most, row[at]?.length ?? 0), title.length),
  );
  for (const row of [header, ...rows]) {
    console.log(
      row
        .map((cell, at) => cell.padEnd(widths[at] ?? 0))
        .join("  ")
        .trimEnd(),
    );
  }
}

/** Turns a lib's warnings into plain lines. */
export function warningLogger(onWarning = (line: string): void => say(`warning: ${line}`)): Logger {
  const write = (line: string): void => {
    const { msg, level: _, ...fields } = JSON.parse(line);
    const details = Object.values(fields).map((value) => format(value));
    onWarning(details.length > 0 ? `${msg} (${details.join(", ")})` : msg);
  };
  return pino({ level: "warn", base: null, timestamp: false }, { write });
}

/** Says on stderr how far a run has come, once it has proved long: in place on a terminal, else a line now and then. */
export class ProgressLine {
  #next = performance.now() + 1000;
  #shown = false;

  constructor(private readonly doing: string) {}

  readonly update = (done: number, total?: number): void => {
    if (performance.now() < this.#next) return;
    const { isTTY } = process.stderr;
    const text = `${this.doing}: ${done.toLocaleString("en-US")}${total ? ` of ${total.toLocaleString("en-US")}` : ""}`;
    process.stderr.write(isTTY ? `\r\x1b[K${text}` : `${text}\n`);
    this.#next = performance.now() + (isTTY ? 100 : 5000);
    this.#shown = true;
  };

  clear(): void {
    if (this.#shown && process.stderr.isTTY) process.stderr.write("\r\x1b[K");
  }
}

export interface BatchJob<Item, Result> {
  /** Such as "Importing", "Imported" and "session". */
  words: [doing: string, done: string, noun: string];
  items: Item[];
  nameOf(item: Item): string;
  /** Undefined: the item was not for this command after all. */
  run(item: Item): Promise<Result | undefined>;
  parallel?: number;
  json?: boolean;
}

/** Works through all the items whichever of them fail, reports, and exits with 1 if any did. */
export async function runBatch<Item, Result>(batch: BatchJob<Item, Result>): Promise<void> {
  const { words, items, nameOf, run, parallel = 1, json } = batch;
  const [doing, finished, noun] = words;
  const progress = new ProgressLine(doing);
  const done: Result[] = [];
  const failed: { item: string; code: string; message: string }[] = [];
  const queue = items.values();
  const work = async (): Promise<void> => {
    for (const item of queue) {
      try {
        const result = await run(item);
        if (result !== undefined) done.push(result);
      } catch (error) {
        failed.push({ item: nameOf(item), code: errorCode(error) ?? "internal_error", message: errorText(error) });
      }
      progress.update(done.length + failed.length, items.length);
    }
  };
  await Promise.all(Array.from({ length: parallel }, work));
  progress.clear();

  if (failed.length > 0) process.exitCode = 1;
  if (json) return printJson({ [finished.toLowerCase()]: done, failed });
  for (const { code, message } of failed.slice(0, 20)) say(`krill: ${message} [${code}]`);
  if (failed.length > 20) say(`krill: and ${failed.length - 20} more, which --json lists.`);
  console.log(`${finished} ${plural(done.length, noun)}${failed.length > 0 ? `; ${failed.length} failed` : ""}.`);
}
