// Reads a folder of sessions as a whole. Nothing here writes or locks, so the folder may be somebody else's.
import { readdir } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { setImmediate as yieldToLoop } from "node:timers/promises";
import type { SessionScope } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { readLegacy } from "../picoclaw/legacy.ts";
import { ignoreMissing, statIfAny } from "./disk.ts";
import { blankMetadata, checkVersion, type Metadata, readMetadata } from "./metadata.ts";
import { locate, META_SUFFIX } from "./names.ts";
import type { Snapshot } from "./snapshot.ts";
import { readTranscript } from "./transcript.ts";

/** Files are read synchronously, this many between two turns of the event loop. */
export const FILES_PER_TICK = 256;

const SESSION_FILE = /^(.+?)(\.meta\.json|\.jsonl|\.json)$/s;

/** A session's file or pair of files, not yet opened. */
export interface FiledSession {
  dir: string;
  /** Without the extension. */
  name: string;
  legacy: boolean;
  modifiedMs: number;
}

export interface SessionListing {
  key: string;
  /** Visible lines, by the metadata. */
  messages: number;
  summary: string;
  updatedAt: string;
  scope?: SessionScope;
  aliases: string[];
}

/** All of a session, hidden messages included, ready to be saved into another folder. */
export interface SessionCopy extends Snapshot {
  key: string;
}

/** Undefined if there is no such file, or its name is not a session's. */
export function filedAt(path: string): FiledSession | undefined {
  const [, name, extension] = SESSION_FILE.exec(basename(path)) ?? [];
  const stats = name ? statIfAny(path) : undefined;
  if (!name || !stats?.isFile()) return undefined;
  return { dir: dirname(path), name, legacy: extension === ".json", modifiedMs: stats.mtimeMs };
}

export function filedUnder(dir: string, key: string, log: Logger): FiledSession | undefined {
  const { metaPath, jsonlPath } = locate(dir, key, log);
  return filedAt(metaPath) ?? filedAt(jsonlPath) ?? filedAt(jsonlPath.replace(/l$/, ""));
}

/** Costs one `stat` a session and opens none, so that the newest of very many are found quickly. */
export async function listFolder(dir: string, onFound?: (count: number) => void): Promise<FiledSession[]> {
  const files = await readdir(dir).catch(ignoreMissing);
  const found = new Map<string, FiledSession>();
  for (const [index, file] of (files ?? []).entries()) {
    if (index % FILES_PER_TICK === 0) await yieldToLoop();
    const known = found.get(SESSION_FILE.exec(file)?.[1] ?? "");
    // JSONL files are newer than a legacy file of the same name.
    const filed = known && !known.legacy ? undefined : filedAt(join(dir, file));
    if (!filed) continue;
    found.set(filed.name, filed);
    onFound?.(found.size);
  }
  return [...found.values()];
}

/** Undefined if the file turns out not to be a session. */
export function describeFiled(filed: FiledSession, log: Logger): SessionListing | undefined {
  const updatedAt = new Date(filed.modifiedMs).toISOString();
  if (filed.legacy) {
    const legacy = readLegacy(pathOf(filed, ".json"), log);
    return legacy && { ...legacy, messages: legacy.messages.length, updatedAt, aliases: [] };
  }
  const { key, count, skip, scope, aliases = [], summary } = metadataOf(filed, log);
  return { key, messages: Math.max(0, count - skip), updatedAt, scope, aliases, summary };
}

/** Undefined if the file turns out not to be a session. */
export async function readFiled(filed: FiledSession, log: Logger): Promise<SessionCopy | undefined> {
  const whole = { firstSeq: 0, visibleFrom: 0, replace: true, aliases: [], extras: {} };
  if (filed.legacy) {
    const legacy = readLegacy(pathOf(filed, ".json"), log);
    return legacy && { ...whole, key: legacy.key, messages: legacy.messages, summary: legacy.summary };
  }

  const meta = metadataOf(filed, log);
  const { key, summary, scope, aliases = [], krill, skip } = meta;
  checkVersion(meta, pathOf(filed, META_SUFFIX));
  const path = pathOf(filed, ".jsonl");
  const visible = await readTranscript(path, meta, log);
  const { entries } = skip > 0 ? await readTranscript(path, blankMetadata(key), log) : visible;
  const messages = entries.map(({ message }) => message);
  const visibleFrom = messages.length - visible.entries.length;
  // The session's settings name messages by their numbers, so the numbers must stay.
  const firstSeq = Math.max(0, (krill?.next_seq ?? 0) - messages.length);
  const extras = krill?.extras ?? {};
  return { ...whole, key, messages, firstSeq, visibleFrom: firstSeq + visibleFrom, summary, scope, aliases, extras };
}

function pathOf({ dir, name }: FiledSession, extension: string): string {
  return join(dir, name + extension);
}

function metadataOf(filed: FiledSession, log: Logger): Metadata {
  const meta = readMetadata(pathOf(filed, META_SUFFIX), log) ?? blankMetadata(filed.name);
  return { ...meta, key: meta.key || filed.name };
}
