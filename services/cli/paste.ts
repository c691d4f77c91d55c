import type { Interface, Key } from "node:readline";

const MARK_PASTES = "\u001b[?2004h";
const STOP_MARKING = "\u001b[?2004l";

/** Joins the lines of a paste, which a terminal marks when asked to, with the line that Enter then ends. */
export class Paste {
  #lines: string[] = [];
  #arriving = false;

  constructor(input: Interface) {
    if (!input.terminal || !process.stdin.isTTY) return;
    process.stdout.write(MARK_PASTES);
    process.once("exit", () => process.stdout.write(STOP_MARKING));
    process.stdin.on("keypress", (_text, key?: Key) => {
      if (key?.name === "paste-start" || key?.name === "paste-end") this.#arriving = key.name === "paste-start";
    });
  }

  /** The message that `line` completes, if it does. */
  add(line: string): string | undefined {
    this.#lines.push(line);
    return this.#arriving ? undefined : this.#lines.splice(0).join("\n");
  }

  /** Drops the lines that wait for Enter. False if there were none. */
  discard(): boolean {
    return this.#lines.splice(0).length > 0;
  }
}
