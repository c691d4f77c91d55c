import { DebugEvents } from "nats";
import { expect, it } from "vitest";
import { ownStack } from "../../../test/support/use-stack.ts";

it("keeps trying to reach NATS after the client library's ten tries", async () => {
  const stack = await ownStack({ services: { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 } });
  const statuses = stack.nats.status();
  await stack.brokers.nats?.kill();
  let tries = 0;
  for await (const { type } of statuses) if (type === DebugEvents.Reconnecting && ++tries > 10) break;

  await stack.startBroker("nats");

  await expect.poll(() => stack.nats.rtt().catch(() => -1)).toBeGreaterThanOrEqual(0);
});
