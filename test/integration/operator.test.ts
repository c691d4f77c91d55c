import { cpSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { Queues } from "#infra/redis";
import { ActorStore } from "#runtime/actors";
import { lastText, transcript } from "../support/chat.ts";
import { freePort } from "../support/ports.ts";
import { runKrill } from "../support/processes.ts";
import { fails, says } from "../support/scripted-model.ts";
import { API_KEY } from "../support/stack.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const echo = (request) => says(`echo ${lastText(request)}`);
const line = (role, content) => `${JSON.stringify({ role, content })}\n`;

const stack = sharedStack({
  services: { "tool-executor": 0, subturn: 0 },
  config: { krill: { steering_queue_size: 1 } },
  model: (request) => (request.model === "broken" ? fails(401, `Incorrect API key ${API_KEY}`) : echo(request)),
  files: {
    "pico/workspace/sessions/agent_main_a.jsonl": line("user", "old") + line("user", "kept") + line("assistant", "ok"),
    "pico/workspace/sessions/agent_main_a.meta.json": JSON.stringify({
      key: "agent:main:a",
      skip: 1,
      count: 3,
      summary: "Owls.",
    }),
    "pico/workspace/sessions/b.json": JSON.stringify({
      key: "agent:main:b",
      messages: [{ role: "user", content: "b" }],
    }),
    "one.jsonl": line("user", "imported") + line("assistant", "yes"),
  },
});

async function json(args: string[], env = {}) {
  const { code, stdout, stderr } = await runKrill([...args, "--json"], { ...stack.env, ...env });
  return { code, stderr, out: stdout ? JSON.parse(stdout) : undefined };
}

const withoutRedis = async (home: string) => ({
  KRILL_HOME: join(stack.home, home),
  KRILL_REDIS_URL: `redis://127.0.0.1:${await freePort()}`,
});

describe("krill sessions", () => {
  it("lists a running session, refuses to delete it, and deletes it for good once it is idle", async () => {
    const hold = gate();
    const chat = stack.chat([says("noted"), () => hold.pass().then(() => says("done")), echo]);
    const { session_key } = await chat.ask("a secret");
    const second = chat.send("more");
    await hold.reached;

    const [listed, refused] = await Promise.all([
      json(["sessions", "--search", chat.id.toUpperCase()]),
      json(["sessions", "delete", session_key]),
    ]);
    expect(listed.out).toMatchObject([{ session_key, status: "running", channel: "test", chat_id: chat.id }]);
    expect(refused).toMatchObject({ code: 1, out: { deleted: [], failed: [{ code: "session_busy" }] } });

    hold.open();
    await chat.final(second);
    expect((await json(["sessions", "delete", session_key])).out.deleted).toEqual([session_key]);
    await chat.ask("again");
    expect(transcript(chat.requests.at(-1))).toEqual(["user: again"]);
    await until("the archive", () => stack.read(`workspace/sessions/${session_key}.jsonl`));
    expect(stack.read(`workspace/sessions/${session_key}.jsonl`)).not.toContain("secret");
  });

  it("compacts the files of a session that is in use, which then carries on", async () => {
    const chat = stack.chat(echo);
    const key = await chat.key();
    const file = `workspace/sessions/${key}.jsonl`;
    const contents = () =>
      stack
        .read(file)
        .trim()
        .split("\n")
        .map((text) => JSON.parse(text).content);
    stack.write(file, line("user", "summarised") + line("user", "kept") + line("assistant", "ok"));
    stack.write(`workspace/sessions/${key}.meta.json`, JSON.stringify({ key, skip: 1, count: 3, summary: "Owls." }));
    await chat.ask("one");

    const { out } = await json(["sessions", "compact", key, "no:such"]);
    expect(out).toMatchObject({ compacted: [key], failed: [{ code: "unknown_session" }] });

    await chat.ask("two");
    await expect.poll(contents).toEqual(["kept", "ok", "one", "echo one", "two", "echo two"]);
    expect(chat.requests.at(-1).messages[0].content).toContain("Owls.");
  });

  it("replaces a session that Redis holds only with --force, and the next turn sees the import", async () => {
    const chat = stack.chat(echo);
    const { session_key } = await chat.ask("first");
    const args = ["sessions", "import", join(stack.home, "one.jsonl"), "--key", session_key];

    expect((await json(args)).out.failed).toMatchObject([{ code: "session_exists" }]);
    expect((await json([...args, "--force"])).code).toBe(0);

    await chat.ask("next");
    expect(transcript(chat.requests.at(-1))).toEqual(["user: imported", "assistant: yes", "user: next"]);
  });

  it("answers a message that arrived while a command held the session and then died", async () => {
    const chat = stack.chat(echo);
    const [actor, epoch, queue] = [await chat.key(), "hold-1", "turns-0"];
    await new Queues(stack.redis).add(queue, `${actor}-${epoch}`, { actor, epoch }, { delay: 300 });
    expect(await new ActorStore(stack.redis).suspend(actor, { epoch, queue, stateJson: "" })).toBe("suspended");

    expect((await chat.ask("still there?")).content).toBe("echo still there?");
  });

  it("imports a PicoClaw home untouched, and exports it again, with no broker running", async () => {
    const env = await withoutRedis("offline");
    const imported = await json(["sessions", "import", join(stack.home, "pico")], env);
    expect(imported.out.imported.sort()).toEqual(["agent:main:a", "agent:main:b"]);
    expect(imported.stderr).toContain("only the files are used");
    expect(readdirSync(join(stack.home, "pico/workspace/sessions"))).toHaveLength(3);

    const [shown, exported, deleted] = await Promise.all([
      json(["sessions", "show", "agent:main:a"], env),
      json(["sessions", "export", "--to", join(stack.home, "out")], env),
      json(["sessions", "delete", "agent:main:a"], env),
    ]);
    expect(shown.out).toMatchObject({ summary: "Owls.", messages: [{ content: "kept" }, { content: "ok" }] });
    expect(exported.out.exported).toHaveLength(2);
    expect(stack.read("out/agent_main_a.jsonl")).toContain('"old"');
    expect(JSON.parse(stack.read("out/agent_main_a.meta.json"))).toMatchObject({ skip: 1, count: 3 });
    expect(deleted).toMatchObject({ code: 1, stderr: expect.stringContaining("--files-only") });
  });

  // A private Redis is never a cluster.
  it.skipIf(process.env.KRILL_TEST_REDIS === "cluster")(
    "wakes the private Redis of a stopped `krill up`, so that it cannot bring a deleted session back",
    async () => {
      const chat = stack.chat(echo);
      const { session_key } = await chat.ask("hello");
      await until(
        "the turn to end",
        async () => (await stack.redis.hget(`krill:{${session_key}}:state`, "status")) === "idle",
      );
      const home = join(stack.home, "stopped");
      cpSync(join(stack.home, "brokers/redis"), join(home, "brokers/redis"), { recursive: true });

      const { out } = await json(["sessions", "delete", session_key], { KRILL_HOME: home, KRILL_REDIS_URL: "" });

      expect(out).toEqual({ deleted: [session_key], failed: [] });
    },
  );

  it("suggests the subcommand that was meant", async () => {
    const { code, stderr } = await stack.run(["sessions", "improt"]);
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining("Did you mean import?") });
  });
});

describe("krill dead", () => {
  it("replays a refused message under a fresh id, and a mended one, each once", async () => {
    const hold = gate();
    const chat = stack.chat([() => hold.pass().then(() => says("one")), echo, echo, echo]);
    chat.send("first");
    await hold.reached;
    const queued = await chat.queue("second");
    expect((await chat.ask("third")).code).toBe("steering_queue_full");
    hold.open();
    await chat.final(queued);
    expect((await chat.ask("", { message_id: "empty" })).code).toBe("invalid_message");

    const [invalid, full] = (await json(["dead", "--channel", "test"])).out;
    expect([invalid.code, full.code]).toEqual(["invalid_message", "steering_queue_full"]);
    const [{ message_id }] = (await json(["dead", "replay", String(full.id)])).out.replayed;
    expect(message_id).toMatch(/^m3~replay-/);
    expect((await chat.final(message_id)).content).toBe("echo third");

    const body = JSON.stringify({ chat_id: chat.id, content: "mended" });
    const [again] = await Promise.all([
      json(["dead", "replay", String(full.id)]),
      json(["dead", "replay", String(invalid.id), "--body", body]),
    ]);
    expect(again.out.failed).toMatchObject([{ code: "unknown_dead_letter" }]);
    await chat.shown(({ content }) => content === "echo mended");
  });

  it("does not replay a body that was cut short", async () => {
    const letter = { code: "x", reason: "x", subject: "krill.inbound.big", body: "{", truncated: true, time: "" };
    await stack.nats.jetstream().publish("krill.dead.big", JSON.stringify(letter));

    const { code, out } = await json(["dead", "replay", "--all", "--channel", "big"]);

    expect({ code, ...out }).toMatchObject({ code: 1, replayed: [], failed: [{ code: "not_replayable" }] });
  });
});

describe("krill doctor", () => {
  const findings = (out) => out.checks.map(({ check, status, detail }) => `${check} ${status}: ${detail}`);

  it("passes a sound deployment, and names the services that are not running", async () => {
    const { code, out } = await json(["doctor"]);

    expect(code).toBe(0);
    expect(findings(out)).toEqual(
      expect.arrayContaining([
        expect.stringMatching(/^model ok: scripted answered/),
        expect.stringMatching(/^message ok: /),
        expect.stringMatching(/^services warning: Not running: tool-executor, subturn/),
      ]),
    );
  });

  it("reads the workspace, and names each file that a turn could not use", async () => {
    const home = "moved";
    stack.write(`${home}/config.json`, stack.read("config.json"));
    stack.write(`${home}/workspace/AGENT.md`, "---\nmodel: nosuch\n---\nBe brief.");
    stack.write(`${home}/workspace/skills/blank/SKILL.md`, "\n");
    stack.write(`${home}/workspace/skills/trips/SKILL.md`, "Plans trips.");
    stack.write(`${home}/workspace/skills/trips/.skill-origin.json`, "{}");
    const { code, out } = await json(["doctor"], { ...stack.env, KRILL_HOME: `${stack.home}/${home}` });

    expect(code).toBe(1);
    expect(findings(out).filter((line) => /^(workspace|model failed)/.test(line))).toEqual([
      expect.stringMatching(/^workspace warning: .*blank\/SKILL.md, it is empty/),
      "workspace ok: The agent main has 1 skill: trips.",
      expect.stringMatching(/^workspace warning: trips came from a skill registry/),
      expect.stringMatching(/^workspace failed: .*AGENT.md chooses the model "nosuch".* one of: scripted/),
      expect.stringMatching(/^model failed: The model "nosuch"/),
    ]);
  });

  it("reports every fault with its remedy, and no secret", async () => {
    const env = await withoutRedis("ill");
    const config = {
      version: 3,
      agents: { defaults: { model_name: "broken" } },
      model_list: [stack.modelEntry("broken")],
      hooks: { enabled: true, processes: { audit: { enabled: true, command: ["./no-such-hook"], observe: ["*"] } } },
      tools: {
        i2c: { enabled: true },
        mcp: { enabled: true, servers: { gone: { enabled: true, command: "./no-such-server" } } },
      },
    };
    mkdirSync(env.KRILL_HOME);
    writeFileSync(join(env.KRILL_HOME, "config.json"), JSON.stringify(config));

    const { code, out } = await json(["doctor"], env);

    expect(code).toBe(1);
    expect(findings(out)).toEqual(
      expect.arrayContaining([
        expect.stringMatching(/^config warning: tools.i2c .* not served/),
        expect.stringMatching(/^redis failed: .*set KRILL_REDIS_URL/),
        expect.stringMatching(/^model failed: .*key/s),
        expect.stringMatching(/^hooks failed: The hook "audit"/),
        expect.stringMatching(/^tools failed: MCP server gone.*Check tools.mcp.servers.gone/s),
      ]),
    );
    expect(JSON.stringify(out)).not.toContain(API_KEY);
  });
});
