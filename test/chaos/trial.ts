import { appendFileSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { transientKeys } from "../support/redis-keys.ts";
import { Stack, type StackOptions } from "../support/stack.ts";
import { until } from "../support/wait.ts";
import { usageRecords } from "./bill.ts";
import { checkLeftovers, checkSchedules, type Evidence } from "./checker.ts";
import { Load } from "./load.ts";
import { planFollower, WINDOWS } from "./model.ts";
import { RunRecord } from "./record.ts";
import { PERIOD_MS } from "./schedules.ts";

export type Fault = (stack: Stack, load: Load) => Promise<unknown>;

export interface TrialOptions extends Pick<StackOptions, "services" | "urls" | "env" | "bin"> {
  seed: number;
  messages: number;
  /** Spread evenly over the messages. */
  faults: Fault[];
  /** How many faults may be under way together. Default: one. */
  faultsAtOnce?: number;
  people?: number;
  /** Adds large messages, large tool calls and chats with a small window. */
  large?: boolean;
  /** Adds scheduled jobs. */
  schedules?: boolean;
  /** Compares the usage records with what the model billed. Not for faults that empty a broker. */
  usage?: boolean;
  /** Laid over the config's `krill` section. */
  krill?: object;
  /** How long a message may wait before it counts as lost. */
  patienceMs?: number;
  /** How long Redis gets to empty afterwards. Default: `patienceMs`. */
  quietMs?: number;
  /** A file for the services' logs. */
  logs?: string;
  /** Runs when the brokers are up, and starts the services if `services` did not. */
  prepare?: Fault;
  onViolation?: RunRecord["onViolation"];
}

export function trialConfig(stack: Stack, krill: object = {}, defaults: object = {}) {
  return {
    agents: { defaults: { max_parallel_turns: 16, summarize_message_threshold: 20, ...defaults } },
    model_list: Object.entries(WINDOWS).map(([name, context_window]) => ({
      ...stack.modelEntry(name),
      context_window,
      max_tokens: 1024,
    })),
    krill: {
      shards: 2,
      idle_evict_sec: 1,
      tool_modules: ["effect-tools.mjs"],
      approval: { tools: ["guarded_effect"] },
      ...krill,
    },
  };
}

/** Puts a deployment under load, does the faults to it, lets it settle, and checks what came of it. */
export async function runTrial(options: TrialOptions) {
  const { seed, messages, people = 16, large = false, patienceMs = 60_000, quietMs = patienceMs } = options;
  const folder = mkdtempSync(join(tmpdir(), "krill-effects-"));
  const record = new RunRecord(join(folder, "effects.log"), options.onViolation);
  const respond = planFollower(seed, record);
  const stack: Stack = await Stack.start({
    ...options,
    watch: false,
    env: { ...options.env, CHAOS_EFFECTS: join(folder, "effects.log") },
    model: respond,
    config: (starting) => trialConfig(starting, options.krill),
    files: { "effect-tools.mjs": readFileSync(new URL("effect-tools.mjs", import.meta.url)) },
  });
  const load = new Load(stack, record, { seed, messages, people, patienceMs, large });
  const tidying = setInterval(() => tidy(stack, options.logs), 1000);
  try {
    await options.prepare?.(stack, load);
    if (options.schedules) await load.schedules.start();
    const began = Date.now();
    const loaded = load.run();
    const faults = await inject(stack, load, options);
    load.allowance = messages;
    await loaded;
    const seconds = (Date.now() - began) / 1000;
    await load.schedules.settle(patienceMs);

    await until("Redis to empty", async () => (await leftKeys(stack)).length === 0, quietMs).catch(() => {});
    const leftovers = await Promise.all(
      (await leftKeys(stack)).map(async (key) => ({
        key,
        state: key.endsWith(":state") ? await stack.redis.hgetall(key) : undefined,
      })),
    );
    await load.readToEnd();
    for (const chat of record.chats.keys()) record.judge(chat);
    record.report(checkLeftovers(leftovers));
    record.report(checkSchedules(load.schedules, PERIOD_MS));

    const { faults: misbilled = [], ...billing } = options.usage ? record.bill.compare(await usageRecords(stack)) : {};
    record.report({ misbilled });

    // A null code is a signal, which only a fault sends.
    const crashes = stack.processes.filter(({ child }) => child.exitCode).length;
    return { violations: record.violations, figures: { seconds, faults, crashes, ...billing, ...figuresOf(load) } };
  } finally {
    clearInterval(tidying);
    tidy(stack, options.logs);
    await load.stop();
    await stack.close();
    record.close();
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Returns how many of the faults struck, which is all unless the run stalled. */
async function inject(stack: Stack, load: Load, { messages, faults, faultsAtOnce = 1 }: TrialOptions) {
  const share = messages / (faults.length + 0.5);
  const underWay = new Set<Promise<unknown>>();
  let begun = 0;
  for (const fault of faults) {
    // Each fault strikes in the middle of its share of the messages, so there is always work in flight.
    load.allowance = Math.ceil((begun + 1) * share);
    while (underWay.size >= faultsAtOnce) await Promise.race(underWay);
    if (!(await load.reach(() => load.sent >= (begun + 0.4) * share))) break;
    const striking = load.record.bill.during(stack, () => fault(stack, load)).then(() => underWay.delete(striking));
    underWay.add(striking);
    begun++;
    if (faultsAtOnce === 1) await striking;
  }
  await Promise.all(underWay);
  return begun;
}

/** A usage record whose worker was lost stays in Redis for some minutes after it has been published, by design. */
async function leftKeys(stack: Stack) {
  const { redis } = stack;
  const booked = "krill:{usage}:unpublished";
  const keys = await transientKeys(redis);
  if (String(keys) !== booked) return keys;
  const unpublished = new Set(await redis.hkeys(booked));
  for (const { id } of await usageRecords(stack)) unpublished.delete(id);
  return unpublished.size > 0 ? keys : [];
}

/** A long run has too many requests and log lines to keep in memory. */
function tidy(stack: Stack, logs?: string) {
  stack.model.requests.length = 0;
  for (const service of stack.processes.filter(({ url }) => url)) {
    if (logs && (service.stdout || service.stderr)) appendFileSync(logs, service.stdout + service.stderr);
    service.logs.splice(service.logs.findIndex(({ msg }) => msg === "ready") + 1);
    Object.assign(service, { stdout: "", stderr: "" });
  }
}

function figuresOf({ record, sent, approvals, schedules }: Load) {
  const count = <Kind extends "sent" | "finals" | "sights" | "effects" | "unknownOutcomes">(
    kind: Kind,
    test: (item: Evidence[Kind][number]) => unknown = () => true,
  ) => record.total((evidence) => evidence[kind].filter(test).length);
  const limits = ["steering_queue_full", "context_overflow", "message_budget"];
  const refusals = count("finals", ({ code = "" }) => limits.includes(code));
  return {
    messages: sent,
    largeMessages: count("sent", ({ kind }) => kind === "large"),
    floodMessages: count("sent", ({ kind }) => kind === "flood"),
    steeredTurns: count("finals", ({ in_reply_to }) => in_reply_to.length > 1),
    summarisedRequests: count("sights", ({ summarised }) => summarised.length),
    shortenedRequests: count("sights", ({ announced }) => announced),
    effects: count("effects"),
    subTurnEffects: count("effects", ({ key }) => key.endsWith("/task")),
    approvals,
    scheduledRuns: schedules.firings.length,
    unknownOutcomes: count("unknownOutcomes"),
    freezesByMachine: record.absences.filter(({ byMachine }) => byMachine).length,
    refusals,
    errorReplies: count("finals", ({ kind }) => kind === "error") - refusals,
  };
}
