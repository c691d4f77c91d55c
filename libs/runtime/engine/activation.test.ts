import { expect, it, onTestFinished, vi } from "vitest";
import { Activation } from "./activation.ts";

it.each([
  [0, 1],
  [1000, 0],
])("%i ms after the lock was confirmed, a commit that finds it lost has let %i calls start", async (ms, calls) => {
  const now = vi.spyOn(performance, "now").mockReturnValue(0);
  onTestFinished(() => now.mockRestore());
  const runtime = { store: { commit: async () => undefined } };
  const acquired = { fence: "1", stateJson: "", history: [], skip: 0, format: 1, mailbox: [] };
  const activation = new Activation(runtime as any, { env: {} } as any, "actor", acquired as any, {} as any);
  activation.session.state.summary = "changed";
  now.mockReturnValue(ms);
  const signals: AbortSignal[] = [];

  const outcome = activation.runBesideCommit(async (signal) => void signals.push(signal));

  await expect(outcome).rejects.toMatchObject({ reason: "lock_lost" });
  expect(signals.map(({ aborted }) => aborted)).toEqual(Array(calls).fill(true));
});
