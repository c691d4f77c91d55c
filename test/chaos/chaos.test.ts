import { describe, expect, it, onTestFinished } from "vitest";
import { runChaos } from "./chaos.ts";
import { broken, check, type Evidence } from "./checker.ts";
import { buildMutant } from "./mutants.ts";

describe("under chaos", { timeout: 180_000 }, () => {
  it("Krill keeps its promises", async () => {
    const kinds = [
      "kill-ingress",
      "kill-executor",
      "kill-subturn",
      "freeze-worker",
      "cut-redis",
      "restart-nats",
    ] as const;
    const services = { "turn-worker": 2 };
    const run = await runChaos({ seed: 3, messages: 200, faults: 6, kinds: [...kinds], overlap: 0.5, services });

    expect(broken(run.violations)).toEqual({});
    expect(run.figures).toMatchObject({ messages: 200, faults: 6, crashes: 0 });
    for (const figure of ["steeredTurns", "subTurnEffects", "approvals"])
      expect(run.figures[figure]).toBeGreaterThan(0);
  });

  it.each([
    ["no-fencing", "freeze-worker", "answeredTwice", { "turn-worker": 2 }],
    ["no-tool-journal", "kill-executor", "repeatedEffects", {}],
  ] as const)("the checker catches a build with %s", async (mutant, kind, violation, services) => {
    const { bin, remove } = buildMutant(mutant);
    onTestFinished(remove);
    // A fault exposes the mutant only if it strikes in the middle of the right step, so a miss is tried again.
    let cases: string[] = [];
    for (let seed = 1; seed <= 4 && cases.length === 0; seed++) {
      const options = { seed, bin, services, messages: 120, faults: 1, kinds: [kind], quietMs: 0 };
      cases = (await runChaos({ ...options, patienceMs: 8000 })).violations[violation];
    }
    expect(cases).not.toEqual([]);
  });
});

describe("the checker", () => {
  const reply = (id: string, content: string) => ({
    kind: "reply",
    final: true,
    chat_id: "c",
    in_reply_to: [id],
    content,
  });
  const [first, second] = [reply("c:1", "answer 1"), reply("c:2", "answer 2")];
  const sight = (numbers: number[], answers = ["answer 1"]) => ({ chat: "c", numbers, answers });
  const clean: Evidence = {
    sent: ["c:1", "c:2"],
    outbound: [first, second],
    sights: [sight([1, 2])],
    effects: ["a"],
    denied: new Set(),
    leftovers: [],
  };

  it.each<[string, Partial<Evidence>]>([
    ["lost", { outbound: [first] }],
    ["lost", { sights: [sight([1], [])] }],
    ["answeredTwice", { outbound: [first, second, second] }],
    ["repeatedEffects", { effects: ["a", "a"] }],
    ["deniedEffects", { denied: new Set(["a"]) }],
    ["outOfOrder", { sights: [sight([2, 1])] }],
    ["outOfOrder", { outbound: [second, first] }],
    ["forkedHistories", { sights: [sight([1, 2], ["answer 9"])] }],
    ["stuck", { leftovers: [{ key: "k:state", state: { status: "running" } }] }],
    ["leakedKeys", { leftovers: [{ key: "k:mailbox" }] }],
    ["unexpectedErrors", { outbound: [first, { ...second, kind: "error", code: "internal_error" }] }],
  ])("reports %s, and nothing else (%#)", (kind, change) => {
    expect(Object.keys(broken(check({ ...clean, ...change })))).toEqual([kind]);
  });
});
