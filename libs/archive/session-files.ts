import { type ChatMessage, errorText, type SessionScope } from "#protocol";
import type { Logger } from "#telemetry";
import { Folder } from "./folder.ts";
import {
  type Conversation,
  conversationOf,
  Inheritance,
  type MayReach,
  type MigrationProgress,
} from "./inheritance.ts";
import { isStorable } from "./lines.ts";
import { exists } from "./names.ts";
import type { SessionWriter } from "./session-writer.ts";
import type { Numbered, Snapshot } from "./snapshot.ts";
import { nextSequence, type StoredSession } from "./stored-session.ts";

export interface LoadedSession extends Conversation {
  /** The number of the next message. Those loaded have the numbers just below it. */
  nextSeq: number;
  extras: Record<string, string>;
  scope?: SessionScope;
  aliases: string[];
  exists: boolean;
}

export interface SessionListing {
  key: string;
  /** Visible lines, by the metadata. */
  messages: number;
  updatedAt: string;
  scope?: SessionScope;
  aliases: string[];
}

/**
 * A folder of sessions in PicoClaw's format, which any number of processes may share.
 *
 * `load` and `save` serve the runtime and take a key as it is, since one set of files must have one owner there:
 * `resolve` a key from outside first. The other operations resolve their key themselves.
 */
export class SessionFiles {
  readonly #folder: Folder;
  readonly #inheritance: Inheritance;

  /** A lock whose holder has been silent for `staleLockMs` is broken. */
  constructor(dir: string, log: Logger, { staleLockMs = 3000 } = {}) {
    this.#folder = new Folder(dir, log, staleLockMs);
    this.#inheritance = new Inheritance(this.#folder);
  }

  /** The visible messages. An empty session first takes over the conversation of a legacy file or an alias. */
  async load(
    key: string,
    { aliases = [], mayReach }: { aliases?: string[]; mayReach?: MayReach } = {},
  ): Promise<LoadedSession> {
    const session = await this.#folder.read(key);
    const inherited = await this.#inheritance.find(key, session, aliases, mayReach);
    if (!inherited) return loaded(session);
    try {
      return await this.#folder.write(key, async (writer) => {
        await this.#inheritance.promote(writer, inherited);
        return loaded(writer.session);
      });
    } catch (error) {
      this.#folder.log.warn({ key, reason: errorText(error) }, "older session files are read but could not be copied");
      const { messages, summary } = inherited;
      return { ...loaded(session), messages, summary, nextSeq: messages.length, exists: true };
    }
  }

  /** Writes what the files lack. The snapshot is taken under the lock, so an older one never follows a newer. */
  save(key: string, takeSnapshot: () => Promise<Snapshot | undefined>): Promise<void> {
    return this.#folder.write(key, async (writer) => {
      const snapshot = await takeSnapshot();
      if (!snapshot) return;
      const indexed = writer.session.meta.aliases ?? [];
      this.#folder.catalog.add(
        key,
        snapshot.aliases.filter((alias) => !indexed.includes(alias)),
      );
      await writer.save(snapshot);
    });
  }

  /** The session that `key` is an alias of, else `key`. */
  resolve(key: string): Promise<string> {
    return this.#folder.resolve(key);
  }

  async getHistory(key: string): Promise<ChatMessage[]> {
    return (await this.#peek(key)).messages;
  }

  async getSummary(key: string): Promise<string> {
    return (await this.#peek(key)).summary;
  }

  async addMessage(key: string, message: ChatMessage): Promise<void> {
    if (!isStorable(message)) return;
    await this.#change(key, async (writer) => {
      const seq = nextSequence(writer.session);
      await writer.append([{ seq, message }]);
      await writer.commit({}, { next_seq: seq + 1 });
    });
  }

  setSummary(key: string, summary: string): Promise<void> {
    return this.#change(key, (writer) => writer.commit({ summary }, { next_seq: nextSequence(writer.session) }));
  }

  /** Hides all but the last `keepLast` messages. Their lines stay in the file. */
  truncateHistory(key: string, keepLast: number): Promise<void> {
    return this.#change(key, (writer) => {
      const next_seq = nextSequence(writer.session);
      writer.keepLast(Math.max(0, keepLast));
      return writer.commit({}, { next_seq, ...(keepLast <= 0 && { cleared: true }) });
    });
  }

  setHistory(key: string, messages: ChatMessage[]): Promise<void> {
    const lines = numberFrom(0, messages.filter(isStorable));
    return this.#change(key, (writer) => writer.replace(lines, {}, { next_seq: lines.length, cleared: true }));
  }

  /** Removes the hidden lines from the file. */
  compact(key: string): Promise<void> {
    return this.#change(key, async (writer) => {
      if (writer.session.meta.skip === 0) return;
      const { messages } = conversationOf(writer.session);
      const next_seq = nextSequence(writer.session);
      await writer.replace(numberFrom(next_seq - messages.length, messages), {}, { next_seq });
    });
  }

  /** Returns whether there was such a session. */
  async delete(key: string): Promise<boolean> {
    const resolved = await this.resolve(key);
    return this.#folder.write(resolved, async ({ session }, lock) => {
      const existed = exists(this.#folder.locate(resolved));
      await this.#inheritance.renounce(resolved, session.meta.aliases ?? []);
      // Lines first: without their metadata the hidden ones would show again.
      lock.remove(session.jsonlPath);
      lock.remove(session.metaPath);
      return existed;
    });
  }

  async *listSessions(): AsyncGenerator<SessionListing> {
    for await (const { key, count, skip, updated_at, scope, aliases = [] } of this.#folder.catalog.sessions()) {
      yield { key, messages: Math.max(0, count - skip), updatedAt: updated_at, scope, aliases };
    }
  }

  /** Converts `.json` sessions to JSONL and returns how many. */
  migrateLegacy(onProgress?: (progress: MigrationProgress) => void): Promise<number> {
    return this.#inheritance.migrate(onProgress);
  }

  async #peek(key: string): Promise<Conversation> {
    const resolved = await this.resolve(key);
    const session = await this.#folder.read(resolved);
    return (await this.#inheritance.find(resolved, session, [])) ?? conversationOf(session);
  }

  async #change(key: string, work: (writer: SessionWriter) => Promise<void>): Promise<void> {
    const resolved = await this.resolve(key);
    await this.#folder.write(resolved, async (writer) => {
      const legacy = await this.#inheritance.find(resolved, writer.session, []);
      if (legacy) await this.#inheritance.promote(writer, legacy);
      await work(writer);
    });
  }
}

function numberFrom(first: number, messages: ChatMessage[]): Numbered[] {
  return messages.map((message, index) => ({ seq: first + index, message }));
}

function loaded(session: StoredSession): LoadedSession {
  const { meta, hasMeta, transcript } = session;
  return {
    ...conversationOf(session),
    nextSeq: nextSequence(session),
    extras: meta.krill?.extras ?? {},
    scope: meta.scope,
    aliases: meta.aliases ?? [],
    exists: hasMeta || transcript.file !== undefined,
  };
}
