import { expect, it, vi } from "vitest";
import { silentLogger as log } from "#infra/telemetry";
import { runCall } from "./run-call.ts";

it.each([
  [true, [expect.objectContaining({ for_llm: expect.stringContaining("outcome is unknown") })]],
  [false, []],
])("a call that was started before is given up only by its job's holder (held: %s)", async (held, results) => {
  const deliver = vi.fn();
  const runtime = { log, mailboxes: { deliver }, store: { startCall: async () => ({ name: "started", runs: 2 }) } };
  const services = { toolbox: { isRepeatable: () => false } };
  const job = { data: { actor: "a", call: "c", tool: "exec" }, stillHeld: async () => held };

  const [{ status }] = await Promise.allSettled([runCall(runtime as any, services as any, job as any)]);

  expect(deliver.mock.calls.map(([, { result }]) => result)).toEqual(results);
  expect(status).toBe(held ? "fulfilled" : "rejected");
});
