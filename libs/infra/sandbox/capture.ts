/** A program's output, of which the middle may be missing. */
export interface Captured {
  start: Buffer;
  /** How many bytes came between the two. */
  skipped: number;
  end: Buffer;
}

export const NO_OUTPUT: Captured = { start: Buffer.alloc(0), skipped: 0, end: Buffer.alloc(0) };

/** Keeps the start and the end of output that may have no bound. */
export class Capture {
  #start: Buffer[] = [];
  #end: Buffer[] = [];
  #endLength = 0;
  #total = 0;

  constructor(
    private readonly startBytes: number,
    private readonly endBytes: number,
  ) {}

  get isEmpty(): boolean {
    return this.#total === 0;
  }

  readonly add = (chunk: Buffer): void => {
    const room = Math.max(0, this.startBytes - this.#total);
    this.#total += chunk.length;
    if (room > 0) this.#start.push(chunk.subarray(0, room));
    if (room >= chunk.length) return;
    this.#end.push(chunk.subarray(room));
    this.#endLength += chunk.length - room;
    while (this.#end[0] && this.#endLength - this.#end[0].length >= this.endBytes) {
      this.#endLength -= this.#end.shift()?.length ?? 0;
    }
  };

  /** What has come since it was last taken. */
  take(): Captured {
    const start = Buffer.concat(this.#start);
    const end = Buffer.concat(this.#end).subarray(Math.max(0, this.#endLength - this.endBytes));
    const skipped = this.#total - start.length - end.length;
    [this.#start, this.#end, this.#endLength, this.#total] = [[], [], 0, 0];
    return { start, skipped, end };
  }
}
