import { describe, expect, it } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { heldCommand } from "../support/commands.ts";
import { callsTool, callsTools, says } from "../support/scripted-model.ts";
import { ownStack, sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const never = () => new Promise<never>(() => {});
const echo = (request) => says(`echo ${lastText(request)}`);

describe("when a process is killed", () => {
  const stack = sharedStack({ services: { subturn: 0 }, config: { krill: { lock_sec: 1 } } });

  it("a command outlives its turn-worker, runs once, and no finished model call is repeated", async () => {
    const command = heldCommand(stack);
    const chat = stack.chat([callsTools(command.call), says("Done.")]);
    chat.send("go");
    await command.started();

    await stack.crash("turn-worker");
    command.release();

    expect((await chat.final("m1")).content).toBe("Done.");
    expect([command.runs, chat.requests.length, chat.toolResults]).toEqual([1, 2, ["released\n"]]);
  });

  it("a model call that was cut off is made again, and the tool before it is not", async () => {
    const chat = stack.chat([callsTool("append_file", { path: "once.txt", content: "x" }), never, says("Done.")]);
    chat.send("go");
    await until("the second model call", () => chat.requests.length === 2);

    await stack.crash("turn-worker");

    expect((await chat.final("m1")).content).toBe("Done.");
    expect(stack.read("workspace/once.txt")).toBe("x");
    expect(chat.requests[2].messages).toEqual(chat.requests[1].messages);
  });

  it("a command cut off with its executor is not run again, and the model is told that its outcome is unknown", async () => {
    const command = heldCommand(stack);
    const chat = stack.chat([callsTools(command.call), says("I will check.")]);
    chat.send("go");
    await command.started();
    // An executor that answers has finished starting the command, which includes telling the reaper of it.
    for (const { url } of stack.running("tool-executor")) await fetch(`${url}/healthz`);

    await stack.crash("tool-executor");

    expect((await chat.final("m1")).content).toBe("I will check.");
    expect([command.runs, chat.toolResults]).toEqual([1, [expect.stringContaining("outcome is unknown")]]);
    await command.ended();
  });

  it("a standby ingress takes over with what was left, in order and once", async () => {
    const [leader] = stack.running("ingress");
    await stack.start("ingress");
    const chat = stack.chat(echo);
    await chat.ask("0");

    // Frozen first, so that NATS hands it messages that it never acknowledges.
    leader.signal("SIGSTOP");
    const ids = ["1", "2", "3"].map((text) => chat.send(text));
    await stack.nats.flush();
    await leader.kill();
    ids.push(chat.send("4"));

    await Promise.all(ids.map((id) => chat.final(id)));
    const said = (await chat.history()).filter((line) => line.startsWith("user"));
    expect(said).toEqual(["user: 0", "user: 1", "user: 2", "user: 3", "user: 4"]);
    expect(chat.finals.flatMap(({ in_reply_to }) => in_reply_to)).toEqual(["m1", ...ids]);
  });

  it("a frozen worker that wakes can neither write nor reply", async () => {
    const [frozen] = stack.running("turn-worker");
    const held = gate();
    const chat = stack.chat([
      () => held.pass().then(() => says("From the frozen.")),
      says("From its successor."),
      says("Next."),
    ]);
    chat.send("go");
    await held.reached;
    frozen.signal("SIGSTOP");
    held.open();
    const successor = await stack.start("turn-worker");
    await chat.final("m1");

    frozen.signal("SIGCONT");
    await successor.stop();
    await chat.ask("again");

    expect(chat.finals.map(({ content }) => content)).toEqual(["From its successor.", "Next."]);
    expect(transcript(chat.requests[2])).toEqual(["user: go", "assistant: From its successor.", "user: again"]);
  });

  it("a turn that keeps killing its worker ends with an error, and the session goes on", async () => {
    const chat = stack.chat((request) =>
      lastText(request) === "poison" ? stack.crash("turn-worker").then(never) : echo(request),
    );

    expect(await chat.ask("poison")).toMatchObject({ kind: "error", code: "worker_lost" });
    expect(chat.requests).toHaveLength(4);
    expect((await chat.ask("next")).content).toBe("echo next");
  });

  it.each(["redis", "nats"] as const)("a turn goes on when %s comes back", async (kind) => {
    const held = gate();
    const chat = stack.chat([
      callsTool("append_file", { path: `${kind}.txt`, content: "x" }),
      () => held.pass().then(() => says("Done.")),
      echo,
    ]);
    chat.send("go");
    await held.reached;

    await stack.brokers[kind]?.kill();
    held.open();
    await stack.running("turn-worker")[0].logged(new RegExp(`waiting for ${kind}`, "i"));
    await stack.startBroker(kind);

    // A plain subscriber may still be reconnecting when the reply is published, so the stream is asked.
    const stored = await until("the reply in the stream", async () => {
      const manager = await stack.nats.jetstreamManager({ checkAPI: false, timeout: 500 });
      const last = await manager.streams
        .getMessage("KRILL_OUTBOUND", { last_by_subj: "krill.outbound.test" })
        .catch(() => {});
      return last?.json<any>().chat_id === chat.id && last.json<any>();
    });
    expect(stored).toMatchObject({ content: "Done.", in_reply_to: ["m1"] });
    expect((await chat.ask("next")).content).toBe("echo next");
    expect([stack.read(`workspace/${kind}.txt`), chat.requests.length]).toEqual(["x", 3]);
  });
});

describe("a service", () => {
  it("waits for its brokers and says so, and work waits for whichever service is missing", async () => {
    const none = { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 };
    const stack = await ownStack({ services: none, brokerSettings: { redis: "maxmemory-policy volatile-lru" } });
    await Promise.all([stack.brokers.redis?.stop(), stack.brokers.nats?.stop()]);
    const worker = stack.launch("turn-worker");
    await worker.logged("waiting for Redis");
    await worker.logged("waiting for NATS");

    await Promise.all([stack.startBroker("redis"), stack.startBroker("nats")]);
    await worker.logged("ready");
    await worker.logged(/volatile-lru.*noeviction/);
    expect((await fetch(`${worker.url}/readyz`)).status).toBe(200);
    await until("the test to reconnect", () =>
      stack.nats.flush().then(
        () => true,
        () => false,
      ),
    );

    const chat = stack.chat([callsTool("list_dir", { path: "." }), says("Empty.")]);
    chat.send("go");
    await stack.start("ingress");
    await chat.event("tool.exec_start");
    await stack.start("tool-executor");
    expect((await chat.final("m1")).content).toBe("Empty.");

    await stack.brokers.redis?.kill();
    await expect
      .poll(async () => (await fetch(`${worker.url}/readyz`)).json())
      .toEqual({ status: "not_ready", waiting_for: ["redis"] });
    expect((await fetch(`${worker.url}/healthz`)).status).toBe(200);
  });

  it("hands its turn over at the next step on SIGTERM, without waiting for a lock to lapse", async () => {
    const stack = await ownStack({ services: { subturn: 0 }, config: { krill: { lock_sec: 600 } } });
    const [leaving] = stack.running("turn-worker");
    const held = gate();
    const chat = stack.chat([() => held.pass().then(() => callsTool("list_dir", { path: "." })), says("Done.")]);
    chat.send("go");
    await held.reached;

    leaving.signal("SIGTERM");
    await leaving.logged("draining");
    held.open();
    expect(await leaving.exited).toBe(0);
    expect(chat.requests).toHaveLength(1);

    await stack.start("turn-worker");
    expect((await chat.final("m1")).content).toBe("Done.");
    expect(chat.requests).toHaveLength(2);
  });
});
