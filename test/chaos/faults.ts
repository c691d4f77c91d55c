import { setTimeout as sleep } from "node:timers/promises";
import type { KrillProcess, ServiceName } from "../support/processes.ts";
import type { Stack } from "../support/stack.ts";
import { MOST_OVERTAKING } from "./checker.ts";
import type { Network } from "./hosts.ts";
import type { Load } from "./load.ts";
import type { BrokerProxy } from "./proxy.ts";
import type { Dice } from "./random.ts";
import { trialConfig } from "./trial.ts";

export const LOCK_MS = 1500;
/** A standby takes over from an ingress that has been silent for four seconds. */
const PAST_THE_LEASE_MS = 4500;
const FLOOD_BURST = 200;
/** Messages that may wait in a session, and the one that it works on. */
const ACCEPTED_AT_ONCE = 11;

type BrokerName = "redis" | "nats";
export type Target = ServiceName | BrokerName | "storage";

export interface Scene {
  stack: Stack;
  load: Load;
  roll: Dice;
  proxies: Record<BrokerName, BrokerProxy>;
  network?: Network;
}

export interface FaultType {
  /** What it needs to itself: two faults with a target in common take turns. */
  targets: readonly Target[];
  /** It takes so long, or costs so much, that only one round of faults in several has it. */
  rare?: true;
  needsHosts?: true;
  strike(scene: Scene): Promise<unknown>;
}

/** While `during` lasts, the checker accepts that the tools of `victim` end with an unknown outcome. */
async function absent({ record }: Load, victim: KrillProcess, during: () => Promise<unknown>) {
  const absence = { pid: victim.child.pid as number, from: Date.now(), to: Number.POSITIVE_INFINITY };
  if (victim.name === "tool-executor") record.absences.push(absence);
  await during();
  absence.to = Date.now();
}

/**
 * Notes that some processes lose a broker that the others still reach, for `ms` and the time it takes to connect again.
 * An executor that loses both at once is no different from one that is frozen.
 */
function severed({ record }: Load, broker: BrokerName, victims: KrillProcess[], ms: number) {
  for (const { child } of victims.filter(({ name }) => name === "tool-executor")) {
    record.sever(broker, { pid: child.pid as number, from: Date.now(), to: Date.now() + ms });
  }
}

const kill = (name: ServiceName): FaultType => ({
  targets: [name],
  async strike({ stack, load, roll }) {
    const victim = roll.pick(stack.running(name));
    await absent(load, victim, () => victim.kill());
    await stack.start(name);
  },
});

const freeze = (name: ServiceName, ms = 2 * LOCK_MS): FaultType => ({
  targets: [name],
  strike({ stack, load, roll }) {
    const victim = roll.pick(stack.running(name));
    return absent(load, victim, async () => {
      victim.signal("SIGSTOP");
      await sleep(ms + roll.between(0, 500));
      victim.signal("SIGCONT");
    });
  },
});

const restart = (kind: BrokerName, [least, most] = [0, 2 * LOCK_MS]): FaultType => ({
  targets: [kind],
  async strike({ stack, roll }) {
    await stack.brokers[kind]?.kill();
    await sleep(roll.between(least, most));
    await stack.startBroker(kind);
  },
});

const cut = (kind: BrokerName): FaultType => ({
  targets: [kind],
  strike({ stack, load, proxies, roll }) {
    const ms = roll.between(50, 2 * LOCK_MS);
    // The proxy does not know whose connections it breaks.
    severed(load, kind, stack.running("tool-executor"), ms + 500);
    return proxies[kind].cut(ms, () => roll.chance(0.6));
  },
});

/** Replaces a process, as a deploy would, with one whose clock is minutes off. It stays until a fault picks it. */
const wrongClock = (name: ServiceName): FaultType => ({
  targets: [name],
  rare: true,
  async strike({ stack, roll }) {
    const old = roll.pick(stack.running(name));
    const preload = new URL(`wrong-clock.mjs?minutes=${roll.pick([-6, 6])}`, import.meta.url);
    await stack.start(name, { env: { NODE_OPTIONS: `--import=${preload}` } });
    await old.stop();
  },
});

/** Cuts one host off from a server. The others still reach it. */
const partition = (target: BrokerName | "storage", variable: string): FaultType => ({
  targets: [target],
  needsHosts: true,
  async strike({ stack, load, roll, network }) {
    if (!network) return;
    const [host, ms] = [roll.pick(network.hosts), roll.between(500, 4 * LOCK_MS)];
    // TCP doubles its pause before each try, so the link may stay silent for as long again.
    if (target !== "storage") severed(load, target, network.servicesOn(host), 2 * ms);
    await network.partition([host], [stack.env[variable] as string], () => sleep(ms));
  },
});

/** To the others, a host that reaches nothing is no different from one that is frozen. */
async function isolateHost({ stack, load, roll, network }: Scene) {
  if (!network) return;
  const host = roll.pick(network.hosts);
  const { KRILL_REDIS_URL, KRILL_NATS_URL, AWS_ENDPOINT_URL } = stack.env;
  const urls = [KRILL_REDIS_URL, KRILL_NATS_URL, AWS_ENDPOINT_URL, stack.model.url] as string[];
  const ms = roll.between(LOCK_MS, 4 * LOCK_MS);
  for (const broker of ["redis", "nats"] as const) severed(load, broker, network.servicesOn(host), 2 * ms);
  await network.partition([host], urls, () => sleep(ms));
}

async function loseStorage({ stack, roll, network }: Scene) {
  const urls = [stack.env.AWS_ENDPOINT_URL as string];
  await network?.partition(network.hosts, urls, () => sleep(roll.between(LOCK_MS, 6 * LOCK_MS)));
}

/** Leaves Redis nearly full, or more than full. */
async function fillMemory({ stack: { redis }, roll }: Scene) {
  const used = Number(/used_memory:(\d+)/.exec(await redis.info("memory"))?.[1]);
  await redis.config("SET", "maxmemory", Math.floor(used / roll.pick([0.93, 1.5])));
  await sleep(roll.between(500, 2 * LOCK_MS));
  await redis.config("SET", "maxmemory", 0);
}

/** Takes keys from idle sessions one at a time, as the policy `volatile-lru` does. */
async function evictKeys({ stack: { redis }, roll }: Scene) {
  const evict = `for _, key in ipairs(KEYS) do if redis.call("PTTL", key) > 0 then redis.call("DEL", key) end end`;
  for (let times = 0; times < 5; times++) {
    const keys = await redis.keys(`krill:{*}:${roll.pick(["history", "state"])}`);
    await redis.eval(evict, keys.length, ...keys);
    await sleep(200);
  }
}

async function reload({ stack, load, roll }: Scene) {
  const krill = { lock_sec: LOCK_MS / 1000, shards: roll.between(1, 3) };
  const defaults = { steering_mode: roll.pick(["all", "one-at-a-time"]), max_parallel_turns: roll.between(12, 24) };
  stack.configure(trialConfig(stack, krill, defaults));
  const id = `${load.newChat("reload")}:1`;
  await load.send(id, "/reload", "command");
  await load.answers([id]);
}

/** One chat writes as fast as it is answered, until another chat has had one answer. */
async function flood({ load }: Scene) {
  const [chat, other] = [load.newChat("flood"), `${load.newChat("calm")}:1`];
  const ids: string[] = [];
  const answered = () => ids.filter((id) => load.answered.has(id)).length;
  do {
    // Each waits for the last, since a chat's order is the order in which NATS stored its messages.
    for (let count = 0; count < FLOOD_BURST; count++) {
      ids.push(`${chat}:${ids.length + 1}`);
      await load.send(ids.at(-1) as string, `say ${ids.at(-1)} talk`, "flood");
    }
    if (ids.length === FLOOD_BURST) await load.send(other, `say ${other} talk`, "plain");
    await load.reach(() => answered() >= ids.length - 2 * ACCEPTED_AT_ONCE, Date.now());
  } while (!load.answered.has(other) && ids.length <= MOST_OVERTAKING + FLOOD_BURST);
  load.record.of(other).overtakenBy = answered();
}

/** One message whose model would start background jobs for ever. */
async function runaway({ load }: Scene) {
  const id = `${load.newChat("runaway")}:1`;
  await load.send(id, `say ${id} retry`, "runaway");
}

export const FAULTS = {
  "kill-ingress": kill("ingress"),
  "kill-worker": kill("turn-worker"),
  "kill-executor": kill("tool-executor"),
  "kill-subturn": kill("subturn"),
  "freeze-ingress": freeze("ingress", PAST_THE_LEASE_MS),
  "freeze-worker": freeze("turn-worker"),
  "freeze-executor": freeze("tool-executor"),
  "freeze-subturn": freeze("subturn"),
  "restart-redis": restart("redis"),
  "restart-nats": restart("nats"),
  "cut-redis": cut("redis"),
  "cut-nats": cut("nats"),
  "long-redis-outage": { ...restart("redis", [4 * LOCK_MS, 10 * LOCK_MS]), rare: true },
  "full-memory": { targets: ["redis"], strike: fillMemory },
  "evict-keys": { targets: ["redis"], strike: evictKeys },
  "wrong-clock-ingress": wrongClock("ingress"),
  "wrong-clock-worker": wrongClock("turn-worker"),
  "wrong-clock-executor": wrongClock("tool-executor"),
  "wrong-clock-subturn": wrongClock("subturn"),
  reload: { targets: [], strike: reload },
  // No other fault may be the reason why the other chat waits.
  flood: { targets: ["ingress", "turn-worker", "redis", "nats"], rare: true, strike: flood },
  runaway: { targets: [], rare: true, strike: runaway },
  "partition-redis": partition("redis", "KRILL_REDIS_URL"),
  "partition-nats": partition("nats", "KRILL_NATS_URL"),
  "partition-storage": partition("storage", "AWS_ENDPOINT_URL"),
  "isolate-host": { targets: ["redis", "nats", "storage", "tool-executor"], needsHosts: true, strike: isolateHost },
  "storage-outage": { targets: ["storage"], needsHosts: true, rare: true, strike: loseStorage },
} satisfies Record<string, FaultType>;

export type FaultKind = keyof typeof FAULTS;
