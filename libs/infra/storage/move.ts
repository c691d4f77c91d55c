// Moves all that Krill stores between a home and a bucket. Each item is written, read back and only then removed from
// where it was, so a run that is cut short loses nothing and can be repeated. Nothing else may use either meanwhile.
import { mkdirSync, readdirSync, renameSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Settings } from "#core/config";
import { type ChatMessage, KrillError } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { statIfAny, unlessMissing, writeDurably } from "./archive/disk.ts";
import { encodeLine } from "./archive/lines.ts";
import { type FiledSession, listFolder, readFiled, type SessionCopy } from "./archive/listing.ts";
import { blankMetadata, readMetadata } from "./archive/metadata.ts";
import { locate, META_SUFFIX, PRIVATE_DIR } from "./archive/names.ts";
import { SessionFiles } from "./archive/session-files.ts";
import { nextSequence } from "./archive/stored-session.ts";
import { readTranscript } from "./archive/transcript.ts";
import type { Bucket } from "./bucket/bucket.ts";
import { type BucketArchive, objectName } from "./bucket/bucket-archive.ts";
import { applySnapshot, blankHead, type Head } from "./bucket/session-head.ts";
import { HomeMedia } from "./media/home-media.ts";
import { bucketMedia, copyMedia } from "./media/store.ts";
import { openRecords } from "./records.ts";

export interface Move {
  name: string;
  run(): Promise<void>;
}

export interface MoveOptions {
  toBucket: boolean;
  /** Replace what the other side holds under the same name. */
  force: boolean;
  log: Logger;
}

/** An archive in the bucket, and the folders that it stands for. */
export interface ArchivePair {
  archive: BucketArchive;
  dirs: string[];
  dirOf(agentId: string | undefined): string;
}

type Conversation = Pick<SessionCopy, "messages" | "summary">;

/** Sessions come oldest first, which keeps the order of a listing. */
export async function sessionMoves(pair: ArchivePair, options: MoveOptions): Promise<Move[]> {
  const { archive, dirs } = pair;
  if (!options.toBucket) {
    return (await archive.list()).map(({ name }) => ({ name, run: () => pullSession(name, pair, options) }));
  }
  const moves: Move[] = [];
  for (const dir of dirs) {
    await new SessionFiles(dir, options.log).migrateLegacy();
    for (const name of unlessMissing(() => readdirSync(markersIn(dir))) ?? []) await pushMarker(name, dir, pair);
    const filed = (await listFolder(dir)).filter(({ legacy }) => !legacy).sort((a, b) => a.modifiedMs - b.modifiedMs);
    for (const one of filed) moves.push({ name: one.name, run: () => pushSession(one, archive, options) });
  }
  return moves;
}

export async function mediaMoves(settings: Settings, bucket: Bucket, { toBucket }: MoveOptions): Promise<Move[]> {
  const [home, remote] = [new HomeMedia(join(settings.home, "media")), bucketMedia(settings, bucket)];
  const [from, to] = toBucket ? [home, remote] : [remote, home];
  return [...(await from.lastUses()).keys()].map((id) => ({
    name: `media://${id}`,
    async run(): Promise<void> {
      if (!toBucket && (await from.meta(id))) await to.delete(id); // An executor's copy.
      await copyMedia(id, from, to);
      await from.delete(id);
    },
  }));
}

export async function recordMoves(settings: Settings, { toBucket, force }: MoveOptions): Promise<Move[]> {
  const [home, remote] = [openRecords({ home: settings.home }), openRecords(settings)];
  const [from, to] = toBucket ? [home, remote] : [remote, home];
  return (await from.list()).map((name) => ({
    name,
    async run(): Promise<void> {
      const text = await from.read(name);
      if (text === undefined) return;
      if (force) await to.write(name, text);
      if ((await to.create(name, text)) !== text) throw conflict(`record "${name}"`, to.location);
      await from.delete(name);
    },
  }));
}

async function pushSession(filed: FiledSession, archive: BucketArchive, { force, log }: MoveOptions): Promise<void> {
  const copy = await readFiled(filed, log);
  if (!copy) return;
  const [jsonlPath, metaPath] = [join(filed.dir, `${filed.name}.jsonl`), join(filed.dir, filed.name + META_SUFFIX)];
  const readMeta = readMetadata(metaPath, log);
  const meta = readMeta ?? blankMetadata(copy.key);
  const transcript = await readTranscript(jsonlPath, meta, log);
  // Redis may hold the session, and goes on from the number that a load gave it.
  const firstSeq = nextSequence({ jsonlPath, metaPath, hasMeta: true, meta, transcript }) - copy.messages.length;
  const visibleFrom = firstSeq + copy.visibleFrom - copy.firstSeq;
  const { key: _, summary, skip, count, created_at, updated_at, aliases, scope, krill, ...foreign } = meta;

  const name = objectName(copy.key);
  const stored = async (): Promise<Conversation | undefined> => archive.read(copy.key);
  if (!force && !isSame((await stored()) ?? copy, copy)) throw conflict(`session "${copy.key}"`, archive.location);
  await archive.revise(name, async (old) => {
    const revision = applySnapshot(blankHead(), copy.key, { ...copy, firstSeq, visibleFrom });
    const modified = new Date(filed.modifiedMs).toISOString();
    const times = { created_at: created_at || modified, updated_at: isTime(updated_at) ? updated_at : modified };
    Object.assign(revision.head, times, { foreign, cleared: krill?.cleared === true || old.cleared });
    return revision;
  });
  if (!isSame(await stored(), copy)) throw notVerified(copy.key, archive.location);

  const damaged = copy.messages.length < transcript.end.line || (!readMeta && statIfAny(metaPath));
  if (damaged)
    log.warn({ path: `${jsonlPath}.damaged` }, "a session has lines that cannot be read; its files are kept");
  for (const path of [jsonlPath, metaPath]) {
    if (damaged) unlessMissing(() => renameSync(path, `${path}.damaged`));
    else rmSync(path, { force: true });
  }
}

async function pullSession(name: string, { archive, dirs, dirOf }: ArchivePair, options: MoveOptions): Promise<void> {
  const { force, log } = options;
  const { head, messages } = await archive.readWhole(name);
  const { key, summary, scope, aliases, extras, skip } = head;
  if (key === undefined) {
    for (const dir of dirs) {
      mkdirSync(markersIn(dir), { recursive: true });
      writeFileSync(join(markersIn(dir), name), "");
    }
    return archive.remove(name);
  }

  const dir = dirOf(scope?.agent_id);
  const files = new SessionFiles(dir, log);
  const firstSeq = head.next_seq - messages.length;
  const copy = { messages, summary, scope, aliases, extras, firstSeq, visibleFrom: firstSeq + skip, replace: true };
  const present = force ? undefined : await files.read(key);
  if (present && !isSame(present, copy)) throw conflict(`session "${key}"`, dir);
  await files.save(key, async () => copy);
  await restoreMetadata(dir, key, head, log);
  if (!isSame(await files.read(key), copy)) throw notVerified(key, dir);
  await archive.remove(name);
}

/** Puts back what a save sets by itself: the times, and whether the session was cleared. */
async function restoreMetadata(dir: string, key: string, head: Head, log: Logger): Promise<void> {
  const { jsonlPath, metaPath, meta } = locate(dir, key, log);
  const { created_at, updated_at, foreign, cleared } = head;
  const krill = { ...meta?.krill, bookmark: undefined, cleared: cleared || undefined };
  const text = JSON.stringify({ ...foreign, ...meta, created_at, updated_at, krill }, null, 2);
  await writeDurably(`${metaPath}.part`, "w", `${text}\n`);
  renameSync(`${metaPath}.part`, metaPath);
  for (const path of [jsonlPath, metaPath]) utimesSync(path, new Date(), new Date(updated_at));
}

/** The marker of a deleted session stops it from being filled from an alias. Both sides name it by the same hash. */
async function pushMarker(name: string, dir: string, { archive }: ArchivePair): Promise<void> {
  await archive.revise(name, async (head) => ({
    head: { ...head, cleared: true },
    newParts: new Map(),
    replaces: false,
  }));
  rmSync(join(markersIn(dir), name));
}

function markersIn(dir: string): string {
  return join(dir, PRIVATE_DIR, "deleted");
}

function isTime(text: string): boolean {
  return Date.parse(text) > 0;
}

/** A message without a time gets one when it is written. */
function isSame(stored: Conversation | undefined, { messages, summary }: Conversation): boolean {
  const lineOf = (message: ChatMessage): string => encodeLine({ ...message, created_at: "-" });
  const kept = messages.filter(({ role }) => role !== "system").map(lineOf);
  const held = stored?.messages.filter(({ role }) => role !== "system").map(lineOf);
  return stored?.summary === summary && held?.length === kept.length && held.every((line, at) => line === kept[at]);
}

function conflict(what: string, where: string): KrillError {
  return new KrillError("storage_conflict", `${where} holds another ${what}. Add --force to replace it.`);
}

function notVerified(key: string, where: string): KrillError {
  return new KrillError("storage_unsafe", `"${key}" did not read back whole from ${where}, so it stays where it was.`);
}
