import { expect, it } from "vitest";
import { z } from "zod";
import { ownStack } from "../../../test/support/use-stack.ts";
import { Feed } from "./feed.ts";

it("hands the items of two feeds over in the order in which they arrived", async () => {
  const { nats } = await ownStack({ services: { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 } });
  const seen: number[] = [];
  const read = async (subject: string) => {
    for await (const item of new Feed(nats, { [subject]: z.number() })) seen.push(item);
  };
  void Promise.all([read("a"), read("b")]);

  for (const [index, subject] of [..."aaaabbba"].entries()) nats.publish(subject, String(index + 1));

  await expect.poll(() => seen.length).toBe(8);
  expect(seen).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
});
