import { expect, it } from "vitest";
import { Tick } from "./tick.ts";

it("runs each task once, in order, and lets the event loop turn between them", async () => {
  const tick = new Tick(1);
  const ran: (number | string)[] = [];
  const tasks = Array.from({ length: 20 }, (_, index) => () => ran.push(index));
  tick.next(() => setImmediate(() => ran.push("other work")));
  for (const task of [...tasks, ...tasks]) tick.next(task);
  await new Promise<void>((resolve) => tick.next(resolve));

  expect(ran.filter((entry) => entry !== "other work")).toEqual([...tasks.keys()]);
  expect(ran.slice(0, -1)).toContain("other work");
});

it("keeps a task that arrives meanwhile for the next period, and runs none again after a flush", async () => {
  const tick = new Tick(1);
  const ran: string[] = [];
  tick.next(() => ran.push("flushed"));
  tick.flush();
  await new Promise<void>((resolve) => tick.next(() => tick.next(resolve)));
  expect(ran).toEqual(["flushed"]);
});
