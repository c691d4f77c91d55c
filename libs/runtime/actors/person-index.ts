import { z } from "zod";
import { holderOf, isDirect, parseStored, sessionToken } from "#core/protocol";
import type { Origin } from "#core/turn";
import type { Records } from "#infra/storage";

const FOLDER = "people";
/** Present once the sessions that are older than the index have been entered. */
const COMPLETE = `${FOLDER}/complete`;

const Entry = z.object({ format: z.literal(1), key: z.string(), usedMs: z.number() });
export type IndexEntry = z.infer<typeof Entry>;

/** Which direct chats each person has, so that listing them reads nobody else's. An entry may outlive its session. */
export class PersonIndex {
  constructor(private readonly records: Records) {}

  async add({ context, route: { sessionKey: key } }: Origin, usedMs: number): Promise<void> {
    if (!isDirect(context)) return;
    const entry: IndexEntry = { format: 1, key, usedMs };
    await this.records.write(`${FOLDER}/${holderOf(context)}/${sessionToken(key)}`, JSON.stringify(entry));
  }

  async entries(person: string): Promise<IndexEntry[]> {
    const texts = await Promise.all((await this.#names(person)).map((name) => this.records.read(name)));
    return texts.flatMap((text) => (text ? parseStored(Entry, text, "an entry of a person's sessions") : []));
  }

  remove(person: string, key: string): Promise<void> {
    return this.records.delete(`${FOLDER}/${person}/${sessionToken(key)}`);
  }

  async isComplete(): Promise<boolean> {
    return (await this.records.read(COMPLETE)) !== undefined;
  }

  markComplete(): Promise<void> {
    return this.records.write(COMPLETE, JSON.stringify({ format: 1 }));
  }

  #names(person: string): Promise<string[]> {
    return this.records.list(`${FOLDER}/${person}`);
  }
}
