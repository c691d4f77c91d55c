import { setTimeout as sleep } from "node:timers/promises";
import type { ServiceName } from "../support/processes.ts";
import type { Stack } from "../support/stack.ts";
import type { BrokerProxy } from "./proxy.ts";
import type { Dice } from "./random.ts";

export const LOCK_MS = 1500;
/** A standby takes over from an ingress that has been silent for four seconds. */
const PAST_THE_LEASE_MS = 4500;

export interface Scene {
  stack: Stack;
  roll: Dice;
  proxies: Record<"redis" | "nats", BrokerProxy>;
}

const kill =
  (name: ServiceName) =>
  async ({ stack, roll }: Scene) => {
    await roll.pick(stack.running(name)).kill();
    await stack.start(name);
  };

const freeze =
  (name: ServiceName, ms = 2 * LOCK_MS) =>
  async ({ stack, roll }: Scene) => {
    const victim = roll.pick(stack.running(name));
    victim.signal("SIGSTOP");
    await sleep(ms + roll.between(0, 500));
    victim.signal("SIGCONT");
  };

const restart =
  (kind: "redis" | "nats") =>
  async ({ stack, roll }: Scene) => {
    await stack.brokers[kind]?.kill();
    await sleep(roll.between(0, 2 * LOCK_MS));
    await stack.startBroker(kind);
  };

const cut =
  (kind: "redis" | "nats") =>
  ({ proxies, roll }: Scene) =>
    proxies[kind].cut(roll.between(50, 2 * LOCK_MS), () => roll.chance(0.6));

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
};

export type FaultKind = keyof typeof FAULTS;
