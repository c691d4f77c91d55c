import { createRedactor, type Settings } from "#core/config";

/** Keeps configured secrets out of results, also where a result is only a slice of the text that holds them. */
export class SecretFilter {
  /** How many bytes on each side of a slice `slice` needs to see. */
  readonly margin: number;
  readonly #secrets: Buffer[];
  readonly #redact: (text: string) => string;
  readonly #minLength: number;

  constructor({ config, secrets }: Settings) {
    const active = config.tools.filter_sensitive_data ? secrets : [];
    this.#secrets = active.map((secret) => Buffer.from(secret));
    this.#redact = createRedactor(active);
    this.#minLength = config.tools.filter_min_length;
    this.margin = Math.max(0, ...this.#secrets.map(({ length }) => length));
  }

  text(text: string): string {
    return text.length < this.#minLength ? text : this.#redact(text);
  }

  /** Decodes `bytes[start, end)`. A secret that crosses either edge is filtered too, so none can be read in parts. */
  slice(bytes: Buffer, start: number, end: number): string {
    const from = this.#secretAcross(bytes, start)?.end ?? start;
    const to = this.#secretAcross(bytes, end)?.start ?? end;
    if (from > to) return "[FILTERED]";
    return `${from > start ? "[FILTERED]" : ""}${this.text(bytes.toString("utf8", from, to))}${to < end ? "[FILTERED]" : ""}`;
  }

  #secretAcross(bytes: Buffer, edge: number): { start: number; end: number } | undefined {
    const spans = this.#secrets.flatMap((secret) => {
      const from = Math.max(0, edge - secret.length + 1);
      const found = bytes.subarray(from, edge + secret.length - 1).indexOf(secret);
      return found < 0 ? [] : [{ start: from + found, end: from + found + secret.length }];
    });
    if (spans.length === 0) return undefined;
    return { start: Math.min(...spans.map(({ start }) => start)), end: Math.max(...spans.map(({ end }) => end)) };
  }
}

/** The nearest offset at or before `offset` that is not inside a UTF-8 character. */
export function characterStart(bytes: Buffer, offset: number): number {
  for (let at = offset; at >= 0 && at > offset - 4; at--) if (((bytes[at] ?? 0) & 0xc0) !== 0x80) return at;
  return offset;
}
