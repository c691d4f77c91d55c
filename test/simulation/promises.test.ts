import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { parseSettings } from "#core/config";
import { connectRedis } from "#infra/redis";
import { silentLogger } from "#infra/telemetry";
import { startBroker } from "../../services/cli/brokers/start.ts";
import { lastText } from "../support/chat.ts";
import { callsTool, callsTools, says, scriptedModel, strictProblem } from "../support/scripted-model.ts";
import { gate, until } from "../support/wait.ts";
import { Simulation, type Worker } from "./simulation.ts";

const EFFECT = ["append_file", { path: "a", content: "x" }] as [string, object];

/** A message's last word says what the model does about it. */
function respond(request) {
  const plan =
    request.messages.at(-1).role === "user" && request.tools ? lastText(request).split(" ").at(-1) : "answer";
  if (plan === "tools") return callsTools(EFFECT, EFFECT, EFFECT);
  if (plan === "subagent") return callsTool("subagent", { task: "child tools" });
  if (plan === "spawn") return callsTool("spawn", { task: "child answer" });
  if (plan === "everything")
    return callsTools(EFFECT, ["message", { content: "Halfway." }], ["subagent", { task: "child tools" }]);
  return says("Done.");
}

const home = mkdtempSync(join(tmpdir(), "krill-"));
let broker;
let redis;
let model;
let settings;
beforeAll(async () => {
  broker = await startBroker("redis", { dir: join(home, "redis"), settings: "appendfsync no" });
  redis = await connectRedis(broker.url, silentLogger);
  model = await scriptedModel(respond);
  const model_list = [{ model_name: "scripted", model: "openai/scripted", api_base: model.url, api_keys: ["sk-test"] }];
  settings = parseSettings({ model_list, agents: { defaults: { summarize_message_threshold: 1000 } } }, { home });
});
afterAll(async () => {
  redis.disconnect();
  await Promise.all([broker.kill(), model.close()]);
  rmSync(home, { recursive: true, force: true, maxRetries: 5 });
});

async function simulate() {
  const simulation = new Simulation(redis, settings);
  onTestFinished(() => simulation.close());
  for (const role of ["turns", "turns", "tools"] as const) await simulation.startWorker(role);
  const mine = ({ messages }) => messages[0].content.includes(simulation.origin.context.chat_id);
  return Object.assign(simulation, { requests: () => model.requests.filter(mine) });
}

const numbersIn = (messages): number[] =>
  messages.flatMap(({ role, content }) =>
    role === "user" ? [...content.matchAll(/^m(\d+) /gm)].map(([, number]) => Number(number)) : [],
  );
const rising = (numbers: number[]) => [...new Set(numbers)].sort((a, b) => a - b);

const action = fc.record({
  afterWrites: fc.nat(9),
  kind: fc.constantFrom(
    "message",
    "message",
    "message",
    "steer",
    "mode",
    "interrupt",
    "stop",
    "kill",
    "kill",
    "freeze",
  ),
  plan: fc.constantFrom("answer", "tools", "tools", "subagent", "spawn"),
});

it("answers each message once and in order, through any mix of steering, interrupts, aborts and lost workers", {
  timeout: 180_000,
}, async () => {
  const property = fc.asyncProperty(fc.array(action, { minLength: 4, maxLength: 14 }), async (actions) => {
    const simulation = await simulate();
    const { origin } = simulation;
    const accepted: string[] = [];
    const frozen: Worker[] = [];
    const pending = [...actions.entries()];

    async function act(writer?: Worker) {
      const [index, { kind, plan }] = pending.shift() as (typeof pending)[0];
      const id = `m${index}`;
      for (const worker of frozen.splice(0)) worker.thaw();
      if (kind === "message" || kind === "steer") {
        if ((await simulation.send(id, `${id} ${plan}`, kind === "steer" ? "steer" : "chat")) === "delivered")
          accepted.push(id);
      } else if (kind === "stop") {
        await simulation.deliver({ kind: "abort", stop: { id, origin } });
        accepted.push(id);
      } else if (kind === "mode") await simulation.deliver({ kind: "steering_mode", mode: "all", origin });
      else if (kind === "interrupt") await simulation.deliver({ kind: "interrupt", hint: "" });
      else if (writer) {
        if (kind === "freeze") frozen.push(writer);
        await simulation.stop(writer);
      }
    }
    let writes = 0;
    let acting = Promise.resolve();
    const actInOrder = (writer?: Worker) => {
      writes = 0;
      acting = acting.then(() => (pending.length > 0 ? act(writer) : undefined));
      return acting;
    };
    simulation.afterWrite = (writer) =>
      ++writes > (pending[0]?.[1].afterWrites ?? Infinity) ? actInOrder(writer) : undefined;
    while (pending.length > 0) {
      await actInOrder();
      await simulation.lull();
    }
    await acting;
    for (const worker of frozen) worker.thaw();
    await simulation.deliver({ kind: "continue", origin });
    const history = await simulation.rest();
    simulation.close();

    const finals = simulation.outbound.filter(({ final }) => final);
    expect(finals.flatMap(({ in_reply_to }) => in_reply_to).sort()).toEqual(accepted.sort());
    expect(finals.filter(({ code }) => code && code !== "aborted" && code !== "worker_lost")).toEqual([]);
    expect(simulation.effects).toEqual([...new Set(simulation.effects)]);
    expect(strictProblem(history)).toBeUndefined();
    for (const { messages } of [...simulation.requests(), { messages: history }])
      expect(numbersIn(messages)).toEqual(rising(numbersIn(messages)));
    const aborted = finals.filter(({ code }) => code === "aborted").flatMap(({ in_reply_to }) => in_reply_to);
    expect(numbersIn(history).filter((number) => aborted.includes(`m${number}`))).toEqual([]);
  });
  await fc.assert(property, {
    seed: Number(process.env.SEED ?? 1),
    numRuns: Number(process.env.RUNS ?? 80),
    endOnFailure: true,
  });
});

it("ends a turn the same way whichever durable write its worker dies after", async () => {
  async function run(fatalWrite: number) {
    const simulation = await simulate();
    const writes: string[] = [];
    simulation.afterWrite = (writer, name) => (writes.push(name) === fatalWrite ? simulation.stop(writer) : undefined);
    await simulation.send("m1", "m1 everything");
    const history = await simulation.rest();
    simulation.close();
    const outcome = {
      outbound: simulation.outbound.map(({ kind, content, in_reply_to }) => [kind, content, in_reply_to]),
      history: history.map(({ role, content }) => `${role}: ${content.replace(simulation.origin.context.chat_id, "")}`),
    };
    const cutOff = JSON.stringify(simulation.requests()).includes("outcome is unknown");
    return { writes, outcome, cutOff, effects: simulation.effects.length, modelCalls: simulation.requests().length };
  }

  const calm = await run(0);
  expect(calm).toMatchObject({
    effects: 4,
    modelCalls: 4,
    outcome: {
      outbound: [
        ["message", "Halfway.", ["m1"]],
        ["reply", "Done.", ["m1"]],
      ],
    },
  });
  expect(new Set(calm.writes)).toEqual(
    new Set(["acquire", "commit", "release", "deliver", "startCall", "add", "send"]),
  );

  for (let fatalWrite = 1; fatalWrite <= calm.writes.length; fatalWrite++) {
    const { writes, outcome, cutOff, effects, modelCalls } = await run(fatalWrite);
    const where = `after write ${fatalWrite}, ${writes[fatalWrite - 1]}`;
    expect(outcome.outbound, where).toEqual(calm.outcome.outbound);
    expect(modelCalls, where).toBe(calm.modelCalls);
    // A tool whose start is recorded and whose result is not is the one thing that cannot be made up for.
    if (writes[fatalWrite - 1] === "startCall") expect([cutOff, effects], where).toEqual([true, 3]);
    else expect([outcome.history, effects], where).toEqual([calm.outcome.history, 4]);
  }
});

it("aborts a running tool and its turn when every nudge is lost", async () => {
  const simulation = await simulate();
  const running = gate();
  let cancelled = false;
  simulation.nudgesArrive = false;
  simulation.runTool = (signal) => {
    void running.pass();
    return until("the abort", () => signal.aborted).then(() => {
      cancelled = true;
    });
  };
  await simulation.send("m1", "m1 tools");
  await running.reached;

  await simulation.deliver({ kind: "abort" });

  const history = await simulation.rest();
  expect([simulation.outbound.map(({ code }) => code), history, cancelled, simulation.effects.length]).toEqual([
    ["aborted"],
    [],
    true,
    1,
  ]);
});
