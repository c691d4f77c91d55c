import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { cpuMs } from "./usage.ts";

export const TURNS_PER_SESSION = 10;
/** Long enough for work that follows a turn, such as Krill's archive write, to be counted. */
const COOL_DOWN_MS = 1500;
const TOGETHER = 64;
const WARM_UP_SEC = 30;
const ROUND_SEC = 8;

export interface System {
  name: string;
  runner: ChildProcess;
  /** The processes that count as the system, by role. */
  pids: Record<string, number>;
  close(): Promise<void>;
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

export async function startModel() {
  const { child, greeting: port } = await startScript("model.mjs");
  return {
    url: (manner: number | "append" = 0) => `http://127.0.0.1:${port}/${manner}/v1`,
    /** The first request it ever had, and the most turns that were open at once since it was last asked. */
    report: () => child.send("report") && nextMessage(child),
    close: () => child.kill(),
  };
}
export type Model = Awaited<ReturnType<typeof startModel>>;

export const quantile = (values: number[], share: number) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * share)];
export const median = (values: number[]) => quantile(values, 0.5);

let runs = 0;

export async function measure(
  system: System,
  { sessions, concurrency = sessions, turns = TURNS_PER_SESSION, pauseMs = 0, name = `run${++runs}` }: any,
) {
  const cpuByRole = () => Object.entries(system.pids).map(([role, pid]) => [role, cpuMs([pid])] as const);
  const before = Object.fromEntries(cpuByRole());
  system.runner.send({ name, sessions, turns, concurrency, pauseMs });
  const { latencies, seconds } = await nextMessage(system.runner);
  await sleep(COOL_DOWN_MS);
  const shares = cpuByRole().map(([role, ms]) => [role, (ms - before[role]) / latencies.length] as const);
  return {
    p50: median(latencies),
    p99: quantile(latencies, 0.99),
    perSecond: latencies.length / seconds,
    cpu: shares.reduce((sum, [, ms]) => sum + ms, 0),
    cpuByRole: Object.fromEntries(shares),
  };
}

/** Runs 64 sessions at a time for about `WARM_UP_SEC`, and returns a load that takes the system about `ROUND_SEC`. */
export async function warmUp(system: System) {
  let perSecond = 0;
  for (const end = Date.now() + WARM_UP_SEC * 1000; Date.now() < end; ) {
    ({ perSecond } = await measure(system, { sessions: TOGETHER }));
  }
  const waves = Math.max(Math.round((ROUND_SEC * perSecond) / (TOGETHER * TURNS_PER_SESSION)), 1);
  return { sessions: waves * TOGETHER, concurrency: TOGETHER };
}

/** While a system waits for its round, V8 shrinks its heap and drops compiled code. This brings both back. */
export async function reheat(system: System, { sessions }: { sessions: number }) {
  await measure(system, { sessions: Math.max(Math.round(sessions / 2), TOGETHER), concurrency: TOGETHER });
}

/** A median with its range. */
export function spread(values: number[], digits = 2) {
  const [middle, least, most] = [median(values), Math.min(...values), Math.max(...values)].map((value) =>
    value.toFixed(digits),
  );
  return `${middle} (${least}–${most})`;
}

export function printTable(title: string, [head, ...rows]: (string | number)[][]) {
  console.log(`\n## ${title}\n`);
  for (const row of [head, head.map(() => "---"), ...rows]) console.log(`| ${row.join(" | ")} |`);
}
