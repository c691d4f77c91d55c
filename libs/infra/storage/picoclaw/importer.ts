import { mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { type ChatMessage, errorText, sha256 } from "#core/protocol";
import { statIfAny, unlessMissing } from "../archive/disk.ts";
import type { Folder } from "../archive/folder.ts";
import { exists, isMainAlias, mainKeyOf, PRIVATE_DIR, plainName } from "../archive/names.ts";
import type { SessionWriter } from "../archive/session-writer.ts";
import { isEmpty, type StoredSession } from "../archive/stored-session.ts";
import { readLegacy } from "./legacy.ts";

export interface SessionContent {
  messages: ChatMessage[];
  summary: string;
}

/** Whether a conversation that belongs to this channel may be taken over. An alias belongs to its first heir's. */
export type MayReach = (owner: string) => boolean;

const SHARED_MAIN_KEY = mainKeyOf("agent:main:main");

/** The aliases whose conversation a session may take over. Everyone's messages once shared the main session. */
export function inheritable(key: string, aliases: string[]): string[] {
  return aliases.filter((name) => name !== key && !isMainAlias(name) && name !== SHARED_MAIN_KEY);
}

/** How a session takes over a conversation from older files: a legacy `.json`, or the files of an alias. */
export class PicoClawImporter {
  readonly #folder: Folder;
  /** Legacy files that could not be migrated, by key. Their names need not follow from their keys. */
  readonly #unmigrated = new Map<string, string>();

  constructor(folder: Folder) {
    this.#folder = folder;
  }

  /** The conversation that this session should continue in place of its own, if any. */
  async find(
    key: string,
    session: StoredSession,
    aliases: string[],
    mayReach?: MayReach,
  ): Promise<SessionContent | undefined> {
    if (!mayImport(session)) return undefined;
    const own = this.#legacy(key);
    if (own) return own;
    const promoted = await this.#fromAliases(key, aliases, mayReach);
    return promoted && !statIfAny(this.#tombstone(key)) ? promoted : undefined;
  }

  /** Does nothing if, by the time the lock is held, the session has a conversation of its own. */
  async promote(writer: SessionWriter, conversation: SessionContent): Promise<void> {
    if (mayImport(writer.session)) await copy(writer, conversation);
  }

  /** Before a session is deleted: its legacy file goes with it. Its aliases' files stay, and must not bring it back. */
  async preventImport(key: string, aliases: string[]): Promise<void> {
    const legacyPath = this.#legacyPath(key);
    for (const path of legacyPath ? [legacyPath, `${legacyPath}.migrated`] : []) {
      if (this.#legacy(key, path)) rmSync(path, { force: true });
    }
    if (!(await this.#fromAliases(key, aliases))) return;
    mkdirSync(dirname(this.#tombstone(key)), { recursive: true });
    writeFileSync(this.#tombstone(key), "");
  }

  /** Returns how many files it migrated. */
  async migrate(): Promise<number> {
    const paths = (await this.#folder.aliasIndex.legacyFiles()).filter(statIfAny);
    let migrated = 0;
    for (const path of paths) {
      try {
        if (await this.#migrateFile(path)) migrated++;
      } catch (error) {
        this.#folder.log.warn(
          { path, reason: errorText(error) },
          "legacy session is not migrated; it is read in place",
        );
      }
    }
    return migrated;
  }

  async #migrateFile(path: string): Promise<boolean> {
    const legacy = readLegacy(path, this.#folder.log);
    if (!legacy) return false;
    this.#unmigrated.set(legacy.key, path);
    await this.#folder.write(legacy.key, async (writer) => {
      if (!statIfAny(path)) return; // Another process was first.
      const { meta, transcript } = writer.session;
      const hasMovedOn = meta.krill ? !mayImport(writer.session) : transcript.end.line > legacy.messages.length;
      if (hasMovedOn) this.#folder.log.warn({ path }, "the session has newer files; its legacy file is only renamed");
      else await copy(writer, legacy);
      this.#retire(path);
    });
    return this.#unmigrated.delete(legacy.key);
  }

  #retire(path: string): void {
    unlessMissing(() => renameSync(path, `${path}.migrated`));
  }

  async #fromAliases(key: string, aliases: string[], mayReach?: MayReach): Promise<SessionContent | undefined> {
    for (const alias of inheritable(key, aliases)) {
      const stored = exists(this.#folder.locate(alias)) ? await this.#folder.read(alias) : undefined;
      const found = !stored || mayImport(stored) ? this.#legacy(alias) : contentOf(stored);
      if (!found || (found.messages.length === 0 && !found.summary.trim())) continue;
      const owner = mayReach && (this.#ownerOf(alias) ?? this.#ownerOf(await this.#folder.resolve(alias)));
      if (!owner || mayReach(owner)) return found;
    }
    return undefined;
  }

  #ownerOf(key: string): string | undefined {
    const { meta } = this.#folder.locate(key);
    return meta?.krill?.extras?.owner || meta?.scope?.channel || undefined;
  }

  #legacyPath(key: string): string | undefined {
    const name = plainName(key);
    return this.#unmigrated.get(key) ?? (name && join(this.#folder.dir, `${name}.json`));
  }

  #legacy(key: string, path = this.#legacyPath(key)): SessionContent | undefined {
    const legacy = path ? readLegacy(path, this.#folder.log) : undefined;
    return legacy && (legacy.key === key || !legacy.keyIsStated) ? legacy : undefined;
  }

  #tombstone(key: string): string {
    return join(this.#folder.dir, PRIVATE_DIR, "deleted", sha256(key));
  }
}

export function contentOf({ meta, transcript }: StoredSession): SessionContent {
  return { messages: transcript.entries.map(({ message }) => message), summary: meta.summary };
}

function mayImport(session: StoredSession): boolean {
  const { copying, cleared } = session.meta.krill ?? {};
  return !cleared && (copying === true || isEmpty(session));
}

/** Flagged first, because a copy that died between the lines and the summary would otherwise look complete. */
async function copy(writer: SessionWriter, { messages, summary }: SessionContent): Promise<void> {
  await writer.commit({}, { copying: true });
  const extras = writer.session.meta.krill?.extras ?? {};
  await writer.save({ messages, summary, firstSeq: 0, visibleFrom: 0, replace: false, aliases: [], extras });
}
