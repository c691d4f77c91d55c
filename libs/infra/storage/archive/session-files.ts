import { rmSync } from "node:fs";
import { errorText } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { contentOf, PicoClawImporter } from "../picoclaw/importer.ts";
import type { Archive, ArchiveEntry, LoadedSession, LoadOptions } from "./archive.ts";
import { Folder } from "./folder.ts";
import { describeFiled, filedUnder, listFolder, readFiled, type SessionCopy } from "./listing.ts";
import type { Snapshot } from "./snapshot.ts";
import { nextSequence, type StoredSession } from "./stored-session.ts";

/** A folder of sessions in PicoClaw's format. */
export class SessionFiles implements Archive {
  readonly location: string;
  readonly #folder: Folder;
  readonly #importer: PicoClawImporter;

  /** A lock whose holder has been silent for `staleLockMs` is broken. */
  constructor(dir: string, log: Logger, { staleLockMs = 3000 } = {}) {
    this.location = dir;
    this.#folder = new Folder(dir, log, staleLockMs);
    this.#importer = new PicoClawImporter(this.#folder);
  }

  /** An empty session may also take over a legacy file. */
  async load(key: string, { aliases = [], mayReach }: LoadOptions = {}): Promise<LoadedSession> {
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

  /** The snapshot is taken under the lock. */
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

  resolve(key: string): Promise<string> {
    return this.#folder.resolve(key);
  }

  async has(key: string): Promise<boolean> {
    return filedUnder(this.location, key, this.#folder.log) !== undefined;
  }

  async read(key: string): Promise<SessionCopy | undefined> {
    const filed = filedUnder(this.location, key, this.#folder.log);
    return filed && readFiled(filed, this.#folder.log);
  }

  async list(onFound?: (count: number) => void): Promise<ArchiveEntry[]> {
    return (await listFolder(this.location, onFound)).map((filed) => ({
      modifiedMs: filed.modifiedMs,
      describe: async () => describeFiled(filed, this.#folder.log),
    }));
  }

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
      for (const path of [session.jsonlPath, session.metaPath]) rmSync(`${path}.damaged`, { force: true });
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
