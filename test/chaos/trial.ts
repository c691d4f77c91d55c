import { readFileSync } from "node:fs";
import { transientKeys } from "../support/redis-keys.ts";
import { Stack, type StackOptions } from "../support/stack.ts";
import { until } from "../support/wait.ts";
import { check } from "./checker.ts";
import { Load } from "./load.ts";
import { planFollower } from "./model.ts";

export type Fault = (stack: Stack) => Promise<unknown>;

export interface TrialOptions extends Pick<StackOptions, "services" | "urls" | "env" | "bin"> {
  seed: number;
  messages: number;
  /** Spread evenly over the messages. */
  faults: Fault[];
  people?: number;
  /** Laid over the config's `krill` section. */
  krill?: object;
  /** How long nothing may move before what is left counts as lost or stuck. */
  patienceMs?: number;
  /** How long Redis gets to empty afterwards. Default: `patienceMs`. */
  quietMs?: number;
  /** Runs when the brokers are up, and starts the services if `services` did not. */
  prepare?: Fault;
  /** Runs after the verdict, before the stack is closed. */
  inspect?: Fault;
}

export function trialConfig(krill: object = {}) {
  return {
    agents: { defaults: { max_parallel_turns: 16 } },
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
  const { seed, messages, faults, people = 16, patienceMs = 40_000, quietMs = patienceMs } = options;
  const model = planFollower(seed);
  const stack = await Stack.start({
    ...options,
    watch: false,
    model(request) {
      stack.model.requests.length = 0; // A long run has too many to keep.
      return model.respond(request);
    },
    config: trialConfig(options.krill),
    files: { "effect-tools.mjs": readFileSync(new URL("effect-tools.mjs", import.meta.url)) },
  });
  const load = new Load(stack, { seed, messages, people, patienceMs });
  try {
    await options.prepare?.(stack);
    const began = Date.now();
    const loaded = load.run();
    const share = messages / (faults.length + 0.5);
    let done = 0;
    for (const fault of faults) {
      // Each fault strikes in the middle of its share of the messages, so there is always work in flight.
      load.allowance = Math.ceil((done + 1) * share);
      if (!(await load.reach(() => load.sent.length >= (done + 0.4) * share))) break;
      await fault(stack);
      done++;
    }
    load.allowance = messages;
    await loaded;
    const seconds = (Date.now() - began) / 1000;

    await until("Redis to empty", async () => (await transientKeys(stack.redis)).length === 0, quietMs).catch(() => {});
    const leftovers = await Promise.all(
      (await transientKeys(stack.redis)).map(async (key) => ({
        key,
        state: key.endsWith(":state") ? await stack.redis.hgetall(key) : undefined,
      })),
    );
    await load.readToEnd();
    const { sent, outbound, denied } = load;
    const effects = stack.read("workspace/effects.log").split("\n").filter(Boolean);
    const violations = check({ sent, outbound, sights: model.sights, effects, denied, leftovers });
    const results = (text: string) => [...model.toolResults].filter((result) => result.includes(text)).length;
    const figures = {
      seconds,
      messages: sent.length,
      faults: done,
      steeredTurns: outbound.filter(({ final, in_reply_to }) => final && in_reply_to.length > 1).length,
      effects: effects.length,
      subTurnEffects: effects.filter((key) => key.endsWith("/task")).length,
      approvals: outbound.filter(({ kind }) => kind === "approval").length,
      unknownOutcomes: results("outcome is unknown"),
      errorReplies: outbound.filter(({ kind }) => kind === "error").length,
      // A null code is a signal, which only a fault sends.
      crashes: stack.processes.filter(({ child }) => child.exitCode).length,
    };
    await options.inspect?.(stack);
    return { violations, figures };
  } finally {
    await load.stop();
    await stack.close();
  }
}
