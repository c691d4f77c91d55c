import { describe, expect, it, onTestFinished } from "vitest";
import { runChaos } from "./chaos.ts";
import { checkChat, checkLeftovers, checkSchedules, Evidence, type Sight } from "./checker.ts";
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
      "full-memory",
      "evict-keys",
      "wrong-clock-worker",
      "reload",
      "flood",
      "runaway",
    ] as const;
    const services = { "turn-worker": 2 };
    const run = await runChaos({
      seed: 3,
      messages: 250,
      faults: 12,
      kinds: [...kinds],
      overlap: 0.5,
      faultsAtOnce: 2,
      large: true,
      schedules: true,
      usage: true,
      services,
    });

    expect(run.violations).toEqual({});
    expect(run.figures).toMatchObject({ messages: 250, faults: 12, crashes: 0 });
    for (const figure of [
      "steeredTurns",
      "subTurnEffects",
      "approvals",
      "scheduledRuns",
      "largeMessages",
      "summarisedRequests",
      "refusals",
    ])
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
      cases = (await runChaos({ ...options, patienceMs: 8000 })).violations[violation] ?? [];
    }
    expect(cases).not.toEqual([]);
  });
});

describe("the checker", () => {
  const reply = (id: string, content: string) => ({ kind: "reply", in_reply_to: [id], content });
  const [first, second] = [reply("c:1", "answer 1"), reply("c:2", "answer 2")];
  const error = (code: string) => ({ ...second, kind: "error", code });
  const sight = (numbers: number[], more: Partial<Sight> = {}): Sight => ({
    numbers,
    summarised: [],
    announced: false,
    answers: ["answer 1"],
    ...more,
  });
  const effect = { key: "a", pid: 7 };
  const unknown = (askedAt: number, toldAt: number) => ({ unknownOutcomes: [{ key: "a", askedAt, toldAt }] });
  const clean: Evidence = {
    ...new Evidence(),
    sent: [
      { id: "c:1", kind: "plain" },
      { id: "c:2", kind: "plain" },
    ],
    finals: [first, second],
    sights: [sight([1, 2])],
    effects: [effect],
  };
  const kindsIn = (found: Record<string, string[]>) => Object.keys(found).filter((kind) => found[kind].length > 0);
  const judge = (change: Partial<Evidence>) =>
    kindsIn(checkChat({ ...clean, ...change }, [{ pid: 7, from: 10, to: 20 }]));

  it.each<[string, Partial<Evidence>]>([
    ["lost", { finals: [first] }],
    ["lost", { sights: [sight([1])] }],
    ["answeredTwice", { finals: [first, second, second] }],
    ["repeatedEffects", { effects: [effect, effect] }],
    ["deniedEffects", { denied: ["a"] }],
    ["needlessUnknowns", unknown(21, 30)],
    ["needlessUnknowns", unknown(1, 9)],
    ["needlessUnknowns", { ...unknown(5, 30), effects: [{ key: "a", pid: 8 }] }],
    ["outOfOrder", { sights: [sight([2, 1])] }],
    ["outOfOrder", { sights: [sight([1, 1, 2])] }],
    ["outOfOrder", { finals: [second, first] }],
    ["forkedHistories", { sights: [sight([1, 2], { answers: ["answer 9"] })] }],
    ["forgotten", { sights: [sight([1]), sight([2])] }],
    ["forgotten", { sights: [sight([1, 2]), sight([1], { answer: "answer 2", announced: true })] }],
    ["unbounded", { modelCalls: 601 }],
    ["starved", { overtakenBy: 4001 }],
    ["unexpectedErrors", { finals: [first, error("internal_error")] }],
    ["unexpectedErrors", { finals: [first, error("context_overflow")] }],
    ["unexpectedErrors", { finals: [first, error("steering_queue_full")] }],
    ["unexpectedErrors", { finals: [first, error("message_budget")] }],
    ["unexpectedErrors", { strangeResults: ["SubTurn failed: timed out"] }],
  ])("reports %s, and nothing else (%#)", (kind, change) => {
    expect(judge(change)).toEqual([kind]);
  });

  it.each<[string, Partial<Evidence>]>([
    ["a summarised message", { sights: [sight([1]), sight([2], { summarised: [1] })] }],
    ["an announced gap", { sights: [sight([1]), sight([2], { announced: true })] }],
    ["an unknown outcome whose executor was away", unknown(5, 30)],
  ])("accepts %s", (_, change) => {
    expect(judge(change)).toEqual([]);
  });

  it("tells a missed job from a doubled one", () => {
    const judged = (...firings: string[]) => kindsIn(checkSchedules({ once: ["a"], stalled: [], firings }, 10));
    expect(judged("cron-a-1", "cron-b-1", "cron-b-11")).toEqual([]);
    expect(judged("cron-b-1")).toEqual(["missedJobs"]);
    expect(judged("cron-a-1", "cron-a-1")).toEqual(["doubledJobs"]);
    expect(judged("cron-a-1", "cron-b-1", "cron-b-10")).toEqual(["doubledJobs"]);
  });

  it("tells a stuck session from a leaked key", () => {
    expect(kindsIn(checkLeftovers([{ key: "k:state", state: { status: "running" } }]))).toEqual(["stuck"]);
    expect(kindsIn(checkLeftovers([{ key: "k:mailbox" }]))).toEqual(["leakedKeys"]);
  });
});
