// This build beside others, which are stood in for by what they would write to Redis.
import { describe, expect, it, onTestFinished } from "vitest";
import { Fleet } from "#runtime/fleet";
import { lastText } from "../support/chat.ts";
import { says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const stack = sharedStack({ services: { "tool-executor": 0, subturn: 0 } });
const worker = () => stack.running("turn-worker")[0];

async function idleChat() {
  const chat = stack.chat((request) => says(`echo ${lastText(request)}`));
  const prefix = `krill:{${(await chat.ask("hello")).session_key}}`;
  const state = `${prefix}:state`;
  await until("the archive", async () => (await stack.redis.pttl(state)) > 0);
  return { chat, state, mailbox: `${prefix}:mailbox` };
}

describe("what a newer build wrote", () => {
  it("in a newer format is neither locked nor charged a strike, and waits for a worker that reads it", async () => {
    const { chat, state } = await idleChat();
    const fence = await stack.redis.hget(state, "fence");
    await stack.redis.hset(state, "format", 99);

    const id = chat.send("again");
    await until("two refusals", () => worker().logs.filter(({ err }) => err?.code === "format_too_new").length >= 2);
    expect(await stack.redis.hmget(state, "status", "fence", "strikes")).toEqual(["scheduled", fence, "0"]);

    await stack.redis.hset(state, "format", 1);
    expect((await chat.final(id)).content).toBe("echo again");
  });

  it("in fields that this build does not know survives a turn", async () => {
    const { chat, state } = await idleChat();
    const stored = async () => JSON.parse(String(await stack.redis.hget(state, "journal")));
    const newer = { later: [1], preferences: { voice: "low" } };
    await stack.redis.hset(state, "journal", JSON.stringify({ ...(await stored()), ...newer }));

    await chat.ask("again");
    expect(await stored()).toMatchObject({ ...newer, preferences: { voice: "low", spent: expect.any(Object) } });
  });

  it("as a mailbox item of an unknown kind is kept and reported, and holds up no message", async () => {
    const { chat, mailbox } = await idleChat();
    const item = JSON.stringify({ kind: "later" });
    await stack.redis.rpush(mailbox, item);

    expect([(await chat.ask("two")).content, (await chat.ask("three")).content]).toEqual(["echo two", "echo three"]);
    await worker().logged("a mailbox item is left for a worker that can read it");
    expect(await stack.redis.lrange(mailbox, 0, -1)).toEqual([item]);
  });

  it("as a state that cannot be read leaves the list of sessions working", async () => {
    const { chat, state } = await idleChat();
    await stack.redis.hset(state, "journal", '{"turn":"later"}');

    const { stdout } = await stack.run(["sessions", "list", "--json", "--search", chat.id]);
    expect(JSON.parse(stdout)).toMatchObject([{ chat_id: chat.id, status: "archived" }]);
  });
});

describe("the fleet", () => {
  const fleet = () => new Fleet(stack.redis, {} as any, "test", "test");
  async function addMember(fields: object) {
    const member = { id: "other", service: "subturn", host: "h", pid: 7, startedAt: 0, active: 0, seenAt: Date.now() };
    await stack.redis.hset("krill:{fleet}:members", member.id, JSON.stringify({ ...member, ...fields }));
    onTestFinished(async () => void (await stack.redis.hdel("krill:{fleet}:members", member.id)));
  }

  it("knows what its running processes read", async () => {
    const asked = ["format:1", "mailbox:abort", "format:99"] as const;
    expect(await Promise.all(asked.map((capability) => fleet().allSupport(capability)))).toEqual([true, true, false]);
    expect((await fleet().members()).map(({ supports }) => supports?.includes("format:1"))).toEqual([true, true]);
  });

  it("takes a member that advertises nothing for Krill 0.1.0", async () => {
    await addMember({});
    expect(await fleet().allSupport("mailbox:child_gone")).toBe(true);
    await expect(fleet().requireSupport("feature:later", "Later")).rejects.toThrow("subturn (pid 7 on h)");
  });

  it("refuses a feature beside a member that lacks it, until that member is dead", async () => {
    await addMember({ supports: ["format:1"] });
    await expect(fleet().requireSupport("mailbox:abort", "Stopping")).rejects.toMatchObject({
      code: "older_member",
      message: "Stopping cannot be used beside an older Krill. First upgrade or stop subturn (pid 7 on h).",
    });

    await addMember({ supports: ["format:1"], seenAt: 0 });
    await expect(fleet().requireSupport("mailbox:abort", "Stopping")).resolves.toBeUndefined();
  });
});
