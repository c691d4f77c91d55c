import { errorText, type SessionScope } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { contentOf, type MayReach, PicoClawImporter, type SessionContent } from "../picoclaw/importer.ts";
import { Folder } from "./folder.ts";
import type { Snapshot } from "./snapshot.ts";
import { nextSequence, type StoredSession } from "./stored-session.ts";

export interface LoadedSession extends SessionContent {
  /** The number of the next message. Those loaded have the numbers just below it. */
  nextSeq: number;
  extras: Record<string, string>;
  scope?: SessionScope;
  aliases: string[];
  exists: boolean;
}

/**
 * A folder of sessions in PicoClaw's format, which any number of processes may share.
 *
 * Keys are taken as they are, since one set of files must have one owner: `resolve` a key from outside first.
 */
export class SessionFiles {
  readonly #folder: Folder;
  readonly #importer: PicoClawImporter;

  /** A lock whose holder has been silent for `staleLockMs` is broken. */
  constructor(dir: string, log: Logger, { staleLockMs = 3000 } = {}) {
    this.#folder = new Folder(dir, log, staleLockMs);
    this.#importer = new PicoClawImporter(this.#folder);
  }

  /** The visible messages. An empty session first takes over the conversation of a legacy file or an alias. */
  async load(
    key: string,
    { aliases = [], mayReach }: { aliases?: string[]; mayReach?: MayReach } = {},
  ): Promise<LoadedSession> {
    const session = await this.#folder.read(key);
    const imported = await this.#importer.find(key, session, aliases, mayReach);
    if (!imported) return loaded(session);
    try {
      return await this.#folder.write(key, async (writer) => {
        await this.#importer.promote(writer, imported);
        return loaded(writer.session);
      });
    } catch (error) {
      this.#folder.log.warn({ key, reason: errorText(error) }, "older session files are read but could not be copied");
      const { messages, summary } = imported;
      return { ...loaded(session), messages, summary, nextSeq: messages.length, exists: true };
    }
  }

  /** Writes what the files lack. The snapshot is taken under the lock, so an older one never follows a newer. */
  save(key: string, takeSnapshot: () => Promise<Snapshot | undefined>): Promise<void> {
    return this.#folder.write(key, async (writer) => {
      const snapshot = await takeSnapshot();
      if (!snapshot) return;
      const indexed = writer.session.meta.aliases ?? [];
      this.#folder.aliasIndex.add(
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

  /** Removes the hidden lines from the file. The visible ones keep their numbers, so a session in Redis carries on. */
  compact(key: string): Promise<void> {
    return this.#folder.write(key, async (writer) => {
      if (writer.session.meta.skip === 0) return;
      const { messages } = contentOf(writer.session);
      const next_seq = nextSequence(writer.session);
      const lines = messages.map((message, index) => ({ seq: next_seq - messages.length + index, message }));
      await writer.replace(lines, {}, { next_seq });
    });
  }

  delete(key: string): Promise<void> {
    return this.#folder.write(key, async ({ session }, lock) => {
      await this.#importer.preventImport(key, session.meta.aliases ?? []);
      // Lines first: without their metadata the hidden ones would show again.
      lock.remove(session.jsonlPath);
      lock.remove(session.metaPath);
    });
  }

  /** Converts `.json` sessions to JSONL and returns how many. */
  migrateLegacy(): Promise<number> {
    return this.#importer.migrate();
  }
}

function loaded(session: StoredSession): LoadedSession {
  const { meta, hasMeta, transcript } = session;
  return {
    ...contentOf(session),
    nextSeq: nextSequence(session),
    extras: meta.krill?.extras ?? {},
    scope: meta.scope,
    aliases: meta.aliases ?? [],
    exists: hasMeta || transcript.file !== undefined,
  };
}
