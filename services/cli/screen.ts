import { clearScreenDown, cursorTo, type Interface, moveCursor } from "node:readline";
import { dim } from "./terminal.ts";

const { stdout } = process;

/** Prints above the line that a person is typing, so that neither garbles the other. */
export class Screen {
  readonly #input: Interface;
  /** The unfinished last line of streamed text. On a terminal it is shown as part of the prompt. */
  #partial = "";
  #closed = false;

  constructor(input: Interface) {
    this.#input = input;
    input.on("close", () => {
      this.#closed = true;
    });
  }

  /** Adds to the text that is being streamed. */
  text(text: string): void {
    const all = this.#partial + text;
    const finished = all.slice(0, all.lastIndexOf("\n") + 1);
    this.#partial = all.slice(finished.length);
    if (this.#interactive) this.#redraw(finished);
    else stdout.write(text);
  }

  endText(): void {
    if (this.#partial) this.text("\n");
  }

  line(text: string): void {
    this.endText();
    if (text) this.text(`${text}\n`);
  }

  note(text: string): void {
    this.line(dim(text, stdout));
  }

  prompt(): void {
    if (this.#interactive) this.#redraw("");
  }

  get #interactive(): boolean {
    return this.#input.terminal && !this.#closed;
  }

  #redraw(finished: string): void {
    moveCursor(stdout, 0, -this.#input.getCursorPos().rows);
    cursorTo(stdout, 0);
    clearScreenDown(stdout);
    this.#input.setPrompt(this.#partial ? `${this.#partial}\n> ` : "> ");
    stdout.write(finished);
    // Readline first moves up by the rows that it last drew; they are gone, so give it as many to clear.
    stdout.write("\n".repeat(Number(Reflect.get(this.#input, "prevRows")) || 0));
    this.#input.prompt(true);
  }
}
