import { describe, it } from "vitest";
import { heldCommand } from "../support/commands.ts";
import { relayTo } from "../support/relay.ts";
import { callsTools, says } from "../support/scripted-model.ts";
import { Stack, type StackOptions } from "../support/stack.ts";
import { gate, until } from "../support/wait.ts";

const never = () => new Promise<never>(() => {});
const NO_WORKERS = { "turn-worker": 0, "tool-executor": 0, subturn: 0 };

describe.skipIf(process.env.KRILL_TEST_REDIS === "cluster").concurrent("dead or only slow", () => {
  async function open(onTestFinished, options: StackOptions) {
    const stack = await Stack.start(options);
    const relay = await relayTo(stack.brokers.redis?.port as number);
    onTestFinished(() => stack.close().then(relay.close));
    return { stack, relay, behindRelay: { env: { KRILL_REDIS_URL: `redis://127.0.0.1:${relay.port}` } } };
  }

  it("an idle service stops without waiting for brokers that went first", async ({ expect, onTestFinished }) => {
    const { stack } = await open(onTestFinished, { config: { krill: { drain_timeout_sec: 600 } } });
    const { session_key } = await stack.chat([says("Done.")]).ask("go");
    // Its archive write is still due.
    await until(
      "the turn to end",
      async () => (await stack.redis.hget(`krill:{${session_key}}:state`, "status")) === "idle",
    );
    await Promise.all([stack.brokers.redis?.kill(), stack.brokers.nats?.kill()]);
    for (const service of stack.processes) service.signal("SIGTERM");

    await expect.poll(() => stack.processes.map(({ child }) => child.exitCode)).toEqual([0, 0, 0, 0]);
  });

  it("a killed worker's turn moves on without waiting for its lock", async ({ expect, onTestFinished }) => {
    const services = { ...NO_WORKERS, "turn-worker": 1 };
    const { stack } = await open(onTestFinished, { services, config: { krill: { lock_sec: 600 } } });
    const chat = stack.chat([never, says("Done.")]);
    chat.send("go");
    await until("the model call", () => chat.requests.length);

    await stack.crash("turn-worker");

    expect((await chat.final("m1")).content).toBe("Done.");
  });

  it("processes cut off from Redis for longer than their locks keep their work", async ({ expect, onTestFinished }) => {
    const { stack, relay, behindRelay } = await open(onTestFinished, {
      services: NO_WORKERS,
      config: { krill: { lock_sec: 1 } },
    });
    await Promise.all([stack.start("turn-worker", behindRelay), stack.start("tool-executor", behindRelay)]);
    const [command, model] = [heldCommand(stack), gate()];
    const working = stack.chat([callsTools(command.call), says("Ran.")]);
    const thinking = stack.chat([() => model.pass().then(() => says("Thought."))]);
    for (const chat of [working, thinking]) chat.send("go");
    await Promise.all([command.started(), model.reached]);
    await Promise.all([stack.start("turn-worker"), stack.start("tool-executor")]);
    const locks = async () => (await stack.redis.keys("krill:q:*:lock")).length;

    relay.cut();
    await until("the locks to run out", async () => (await locks()) === 0);
    for (let checks = 0; checks < 4; checks++) {
      await stack.redis.del("krill:q:{tools}:tools:stalled-check");
      await until("a look for lost jobs", () => stack.redis.exists("krill:q:{tools}:tools:stalled-check"));
    }
    relay.mend();
    await until("the locks to be taken again", async () => (await locks()) >= 2);
    command.release();
    model.open();

    expect([(await working.final("m1")).content, (await thinking.final("m1")).content]).toEqual(["Ran.", "Thought."]);
    expect([command.runs, working.toolResults, thinking.requests.length]).toEqual([1, ["released\n"], 1]);
  });

  it("a worker whose clock is slow sets a deadline that others read rightly", async ({ expect, onTestFinished }) => {
    const config = { krill: { approval: { tools: ["list_dir"], timeout_sec: 600 } } };
    const { stack } = await open(onTestFinished, { services: NO_WORKERS, config });
    const preload = new URL("../chaos/wrong-clock.mjs?minutes=-60", import.meta.url);
    await stack.start("turn-worker", { env: { NODE_OPTIONS: `--import=${preload}` } });
    const chat = stack.chat([callsTools(["list_dir", { path: "." }])]);
    const sent = Date.now();
    chat.send("go");

    const request = await chat.shown(({ kind }) => kind === "approval");

    expect(Date.parse(request.expires_at)).toBeGreaterThan(sent);
  });

  it("a connection that falls silent is replaced", { timeout: 90_000 }, async ({ expect, onTestFinished }) => {
    const { stack, relay, behindRelay } = await open(onTestFinished, { services: NO_WORKERS });
    await stack.start("turn-worker", behindRelay);
    const chat = stack.chat(() => says("Here."));
    await chat.ask("one");

    relay.silence();

    expect((await chat.ask("two")).content).toBe("Here.");
  });
});
