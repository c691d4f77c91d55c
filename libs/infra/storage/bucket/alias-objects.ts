import { sha256 } from "#core/protocol";
import { isMainAlias } from "../archive/names.ts";
import type { Bucket } from "./bucket.ts";
import type { Head } from "./session-head.ts";

/** The first entry is nearly always the answer, however many sessions share the alias. */
const ENTRIES_PER_REQUEST = 8;

/**
 * Which sessions have which aliases: one empty object for each pair, named by hashes and ordered by the session's age.
 * They are only hints, which callers check against the head.
 */
export class AliasObjects {
  constructor(
    private readonly bucket: Bucket,
    private readonly folder: string,
  ) {}

  /** The names of the sessions that may list `alias`, oldest first. */
  async *sessionsWith(alias: string): AsyncGenerator<string> {
    for await (const { key } of this.bucket.list(this.#start(alias), ENTRIES_PER_REQUEST)) {
      yield key.slice(key.lastIndexOf("-") + 1);
    }
  }

  /** The objects that a head needs. Every session lists its agent's main alias, which resolves by rule. */
  keysFor(name: string, { aliases, created_at }: Head): string[] {
    const age = String(Math.max(0, Date.parse(created_at) || 0)).padStart(15, "0");
    return aliases.filter((alias) => !isMainAlias(alias)).map((alias) => `${this.#start(alias)}${age}-${name}`);
  }

  #start(alias: string): string {
    return `${this.folder}/${sha256(alias).slice(0, 32)}/`;
  }
}
