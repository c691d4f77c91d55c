import type { ServiceName } from "../support/processes.ts";
import { startSeaweed } from "../support/seaweed.ts";
import type { Stack } from "../support/stack.ts";
import { FAULTS, type FaultKind, type FaultType, LOCK_MS, type Scene, type Target } from "./faults.ts";
import { fromHosts, type Network, startHosts } from "./hosts.ts";
import type { Load } from "./load.ts";
import { startProxy } from "./proxy.ts";
import { dice } from "./random.ts";
import { runTrial, type TrialOptions, trialConfig } from "./trial.ts";

export interface ChaosOptions extends Omit<TrialOptions, "faults" | "prepare"> {
  faults: number;
  kinds?: FaultKind[];
  /** The share of faults that strike together with the one before. */
  overlap?: number;
  /** Puts the services on several hosts that share a bucket and no disk, but for the executors' workspace. */
  hosts?: boolean;
  onFault?(kind: FaultKind, number: number, load: Load): void;
}

const TWO_OF_EACH = { ingress: 2, "turn-worker": 2, "tool-executor": 2, subturn: 2 };
const ROUNDS_PER_RARE_FAULT = 4;

/** Goes through all the kinds in a seeded order before it repeats any. */
function schedule({
  seed,
  faults,
  hosts,
  kinds: chosen = Object.keys(FAULTS) as FaultKind[],
  overlap = 0.2,
}: ChaosOptions) {
  const kinds = chosen.filter((kind) => hosts || !("needsHosts" in FAULTS[kind]));
  const roll = dice(seed, "schedule");
  const common = kinds.filter((kind) => !("rare" in FAULTS[kind]));
  const rounds = Array.from({ length: faults * ROUNDS_PER_RARE_FAULT }, (_, round) =>
    round % ROUNDS_PER_RARE_FAULT === 0 ? kinds : common,
  );
  const groups: FaultKind[][] = [];
  for (const kind of rounds.flatMap(roll.shuffle).slice(0, faults)) {
    const last = groups.at(-1);
    if (last && !last.includes(kind) && roll.chance(overlap)) last.push(kind);
    else groups.push([kind]);
  }
  return groups;
}

/** A trial whose services reach the brokers through proxies, under a seeded series of faults. */
export async function runChaos(options: ChaosOptions) {
  const proxies = {} as Scene["proxies"];
  const lastOn = new Map<Target, Promise<unknown>>();
  const krill = { lock_sec: LOCK_MS / 1000 };
  const bucket = options.hosts ? await startSeaweed() : undefined;
  let network: Network | undefined;
  let injected = 0;

  async function prepare(stack: Stack) {
    proxies.redis = await startProxy(stack.env.KRILL_REDIS_URL as string);
    proxies.nats = await startProxy(stack.env.KRILL_NATS_URL as string);
    Object.assign(stack.env, { KRILL_REDIS_URL: proxies.redis.url, KRILL_NATS_URL: proxies.nats.url });
    if (bucket) {
      network = await startHosts(stack);
      Object.assign(stack.env, bucket.env(), { NO_PROXY: "*", no_proxy: "*" });
      for (const name of ["KRILL_REDIS_URL", "KRILL_NATS_URL", "AWS_ENDPOINT_URL"]) {
        stack.env[name] = fromHosts(stack.env[name] as string);
      }
      stack.model.url = fromHosts(stack.model.url);
      stack.configure(trialConfig(stack, krill));
    }
    await stack.startServices(options.services ?? TWO_OF_EACH);
  }

  function inject(kind: FaultKind, stack: Stack, load: Load) {
    const { targets, strike }: FaultType = FAULTS[kind];
    const number = ++injected;
    const done = Promise.all(targets.map((target) => lastOn.get(target))).then(() => {
      options.onFault?.(kind, number, load);
      return strike({ stack, load, proxies, network, roll: dice(options.seed, `${number}`) });
    });
    for (const target of targets) lastOn.set(target, done);
    return done;
  }

  const faults = schedule(options).map(
    (kinds) => (stack: Stack, load: Load) => Promise.all(kinds.map((kind) => inject(kind, stack, load))),
  );
  const none = Object.fromEntries(Object.keys(TWO_OF_EACH).map((name) => [name as ServiceName, 0]));
  try {
    const { violations, figures } = await runTrial({ ...options, krill, services: none, faults, prepare });
    return { violations, figures: { ...figures, faults: injected } };
  } finally {
    for (const proxy of Object.values(proxies)) proxy.close();
    await bucket?.stop();
  }
}
