// Offers a system a load, and measures what it costs.
import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { cpuMs, memoryMb } from "./usage.ts";
import { APPEND, now, PAUSE_MS, PIECE_GAP_MS, PIECES } from "./workload.mjs";

/** From one message of a session to its next, in a system that takes no time. */
const CYCLE_MS = PAUSE_MS + PIECES * PIECE_GAP_MS;
const WARM_UP = { sessions: 32, pauseMs: 0, rampMs: 1000 };
const LAST_ANSWER_LIMIT_MS = 180_000;

export interface Options {
  sessions: number;
  rounds: number;
  seconds: number;
  warmUp: number;
}

export interface System {
  runner: ChildProcess;
  /** The processes that count as the system, by role. */
  pids: Record<string, number>;
  workspace: string;
  close(): Promise<void>;
}

export interface Load {
  sessions: number;
  /** The sessions' first messages are spread over this time. */
  rampMs?: number;
  pauseMs?: number;
  stream?: boolean;
  /** Of each session. Default: as many as there is time for. */
  turns?: number;
  /** Keeps session N in the one chat `<chats>-N`. */
  chats?: string;
}

interface Turn {
  sentAt: number;
  firstWordAt: number;
  endedAt: number;
  updates: number;
}

export const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));

export async function nextMessage(child: ChildProcess): Promise<any> {
  const stop = new AbortController();
  const failed = once(child, "exit", stop).then(([code]) =>
    Promise.reject(new Error(`${child.spawnargs.at(-1)} exited with ${code}`)),
  );
  return (await Promise.race([once(child, "message"), failed]).finally(() => stop.abort()))[0];
}

/** Starts a script, and returns it with the first thing that it sends. */
export async function startScript(path: string, setup: object = {}, env: object = {}) {
  const child = fork(here(path), { execArgv: [], env: { ...process.env, ...env, BENCH_SETUP: JSON.stringify(setup) } });
  return { child, greeting: await nextMessage(child) };
}

export function ask(child: ChildProcess, message: string) {
  child.send(message);
  return nextMessage(child);
}

export async function startModel() {
  const { child, greeting: port } = await startScript("model.mjs");
  return {
    url: (gapMs = PIECE_GAP_MS, { held = false } = {}) => `http://127.0.0.1:${port}/${gapMs}${held ? "/held" : ""}/v1`,
    /** The first request it ever had, the answers that it is writing, and the most at once since it was last asked. */
    report: (): Promise<{ first: any; open: number; mostOpen: number }> => ask(child, "report"),
    release: () => child.send("release"),
    close: () => child.kill(),
  };
}
export type Model = Awaited<ReturnType<typeof startModel>>;

/** Keeps up a load while `meanwhile` runs. Every session takes at least one turn, and every turn must run its tool once. */
export async function takeTurns({ runner, workspace }: System, load: Load, meanwhile = async () => {}) {
  const appends = () =>
    (statSync(join(workspace, APPEND.path), { throwIfNoEntry: false })?.size ?? 0) / APPEND.content.length;
  const before = appends();
  runner.send({ rampMs: CYCLE_MS, pauseMs: PAUSE_MS, ...load });
  await meanwhile();
  const limit = setTimeout(() => {
    throw new Error("Gave up waiting for the last answers.");
  }, LAST_ANSWER_LIMIT_MS);
  const turns: Turn[] = await ask(runner, "stop");
  clearTimeout(limit);
  if (appends() - before !== turns.length)
    throw new Error(`${turns.length} turns ran their tool ${appends() - before} times.`);
  return turns;
}

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);

/**
 * Measures `seconds` of a steady load, from when every session has begun. Work that follows a turn, such as Krill's
 * archive write, is thus counted, and a turn that lies partly outside counts by the share that lies within.
 */
export async function measure(system: System, load: Load, seconds: number, leadInMs = CYCLE_MS + 500) {
  const sample = () => ({ at: now(), cpu: Object.values(system.pids).map((pid) => cpuMs([pid])) });
  const samples: ReturnType<typeof sample>[] = [];
  const all = await takeTurns(system, load, async () => {
    for (const ms of [leadInMs, seconds * 1000]) {
      await sleep(ms);
      samples.push(sample());
    }
  });
  const [from, to] = samples;
  const within = ({ sentAt, endedAt }: Turn) =>
    Math.max(Math.min(endedAt, to.at) - Math.max(sentAt, from.at), 0) / (endedAt - sentAt);
  const count = sum(all.map(within));
  const turns = all.filter((turn) => within(turn) > 0);
  const mean = (of: (turn: Turn) => number) => sum(turns.map(of)) / turns.length;
  const used = to.cpu.map((ms, index) => ms - from.cpu[index]);
  return {
    cpu: sum(used) / count,
    cpuByRole: Object.fromEntries(Object.keys(system.pids).map((role, index) => [role, used[index] / count])),
    cores: sum(used) / (to.at - from.at),
    firstWords: turns.map(({ sentAt, firstWordAt }) => firstWordAt - sentAt),
    updates: mean(({ updates }) => updates),
    perSecond: (count * 1000) / (to.at - from.at),
    /** A session waits for its answer before it pauses, so a slow system is sent less than it was offered. */
    shareOfOffered: CYCLE_MS / (PAUSE_MS + mean(({ sentAt, endedAt }) => endedAt - sentAt)),
    memory: memoryMb(Object.values(system.pids), "Pss"),
  };
}
export type Round = Awaited<ReturnType<typeof measure>>;

export const offeredPerSecond = (sessions: number) => (sessions * 1000) / CYCLE_MS;

export interface Entrant {
  name: string;
  system: System;
  load?(round: number): Partial<Load>;
  /** Runs each round, with whatever must be there meanwhile. */
  around?(round: () => Promise<Round>): Promise<Round>;
}

export interface Result {
  name: string;
  rounds: Round[];
}

/** Warms the systems up, measures them by turns so that a slow minute of the machine falls on all, and closes them. */
export async function alternate(entrants: Entrant[], { sessions, rounds, seconds, warmUp }: Options) {
  const systems = [...new Set(entrants.map(({ system }) => system))];
  console.error("Warming up");
  for (const system of warmUp > 0 ? systems : []) await takeTurns(system, WARM_UP, () => sleep(warmUp * 1000));
  const results = entrants.map(({ name }): Result => ({ name, rounds: [] }));
  for (let round = 0; round < rounds; round++) {
    console.error(`Round ${round + 1} of ${rounds}`);
    for (const [index, { system, load, around }] of entrants.entries()) {
      const run = () => measure(system, { sessions, ...load?.(round) }, seconds);
      results[index].rounds.push(await (around ? around(run) : run()));
    }
  }
  for (const system of systems.toReversed()) await system.close();
  return results;
}
