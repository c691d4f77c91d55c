import { readdirSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { connect } from "#client";
import { lastText, transcript } from "../support/chat.ts";
import { masters } from "../support/redis-keys.ts";
import { callsTool, fails, type Responder, says } from "../support/scripted-model.ts";
import type { Stack } from "../support/stack.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

/** Calls the tool with the JSON that it is sent and repeats the result. It echoes anything else. */
const obedient: Responder = (request) => {
  const text = lastText(request);
  if (request.messages.at(-1)?.role === "tool") return says(text);
  return text.startsWith("{") ? callsTool("cron", text) : says(`echo ${text}`);
};
const PAST = "2020-01-01T00:00:00Z";
const jobsOf = async (stack: Stack, chat_id: string, channel = "test") =>
  (await stack.control("schedules", { channel, chat_id })).jobs;
const firings = (stack: Stack, id: string) => stack.outbound.filter(({ metadata }) => metadata?.job_id === id);
const idIn = ({ content }) => /id: (\w+)/.exec(content)?.[1] as string;

describe("in a PicoClaw home", () => {
  const filed = (id: string, schedule: object, payload: object = {}, nextRunAtMs = 1000) => ({
    id,
    name: id,
    enabled: true,
    schedule,
    payload: { kind: "agent_turn", message: `run ${id}`, channel: "test", to: "old", ...payload },
    state: { nextRunAtMs },
    deleteAfterRun: true,
  });
  const jobs = [
    filed("hourly", { kind: "every", everyMs: 3_600_000 }),
    filed("once", { kind: "at", atMs: 1000 }),
    filed("shell", { kind: "at", atMs: 1000 }, { command: "echo ran >> runs; echo from the shell" }),
    filed("broken", { kind: "cron", expr: "sometimes" }),
  ];
  const stack = sharedStack({
    services: { "tool-executor": 2, subturn: 0 },
    files: {
      "workspace/cron/jobs.json": `\uFEFF${JSON.stringify({ version: 1, jobs })}`,
      "workspace/HEARTBEAT.md": "- check the disk",
      "workspace/state/state.json": '{"last_channel":"test:a:b"}',
    },
    model(request) {
      if (lastText(request).includes("- check the disk")) return callsTool("message", { content: "The disk is full." });
      return obedient(request);
    },
  });

  it("beats once for two executors, and sends only what the message tool says", async () => {
    await until("the beat to be logged", () => stack.read("workspace/heartbeat.log"));
    expect(firings(stack, "heartbeat")).toMatchObject([
      { kind: "message", chat_id: "a:b", content: "The disk is full." },
    ]);
    expect(stack.read("workspace/heartbeat.log")).toMatch(/^\[.*\] ok\n$/);
  });

  it("makes up each imported job once, and disables one that cannot run", async () => {
    const left = await until("the jobs to end", async () => {
      const listed = await jobsOf(stack, "old");
      return listed.length === 2 && listed.every(({ last_status }) => last_status) && listed;
    });
    expect(left).toMatchObject([
      { job_id: "broken", enabled: false, last_error: expect.stringContaining("0 9 * * 1-5") },
      { job_id: "hourly", last_status: "ok" },
    ]);
    await until("the answers", () => ["hourly", "once", "shell"].every((id) => firings(stack, id).length));
    expect(firings(stack, "hourly")).toMatchObject([{ content: "echo run hourly", in_reply_to: ["cron-hourly-1000"] }]);
    expect(firings(stack, "shell")).toMatchObject([{ kind: "reply", content: "from the shell\n" }]);
    expect(stack.read("workspace/runs")).toBe("ran\n");
  });

  it("lets the tool manage its own chat's jobs and no other's", async () => {
    const [mine, other] = [stack.chat(obedient), stack.chat(obedient)];
    const cron = async (chat, args) => (await chat.ask(JSON.stringify(args))).content;
    const added = await cron(mine, {
      action: "add",
      message: "tea",
      at_seconds: 0,
      cron_expr: "0 9 1 1 *",
      tz: "asia/tokyo",
    });
    expect(added).toMatch(/0 9 1 1 \* \(Asia\/Tokyo\), next run \d+-01-01T00:00:00/);
    const job_id = idIn({ content: added });

    for (const action of ["get", "remove", "disable"])
      expect(await cron(other, { action, job_id })).toContain("no job");
    expect(await cron(mine, { action: "update", job_id, command: "ls" })).toContain("only an internal channel");
    await cron(mine, { action: "disable", job_id });
    expect(await cron(mine, { action: "list" })).toBe("No scheduled jobs");
    await cron(mine, { action: "update", job_id, message: "coffee", at_seconds: 0.001 });
    await cron(mine, { action: "enable", job_id });
    await mine.shown(({ content }) => content === "echo coffee");
    await until("the job to go", async () => (await jobsOf(stack, mine.id)).length === 0);
  });

  it("does not overlap a slow job, starts each run afresh, and records a failure", async () => {
    const slow = gate();
    const chat = stack.chat([() => slow.pass().then(() => says("late")), fails(401, "bad key")]);
    const { job_id } = await stack.control("schedule.test", { chat_id: chat.id, content: "work", every_sec: 1 });
    await slow.reached;
    const quick = stack.chat(obedient);
    const clock = await stack.control("schedule.test", { chat_id: quick.id, content: "tick", every_sec: 1 });
    await until("two periods to pass", () => quick.finals.length >= 2);
    expect(
      (await stack.control("session", { session_key: (await jobsOf(stack, chat.id))[0].session_key })).queued,
    ).toEqual([]);
    slow.open();

    await until("the failure", async () => (await jobsOf(stack, chat.id))[0].last_status === "error");
    expect(transcript(chat.requests[1])).toEqual(["user: work"]);
    for (const id of [job_id, clock.job_id])
      expect((await stack.control("unschedule.test", { job_id: id })).ok).toBe(true);
  });

  it("serves the client and the command, and keeps a channel to its own jobs", async () => {
    const client = await connect({ channel: "app", url: stack.env.KRILL_NATS_URL });
    onTestFinished(() => client.close());
    const { job_id } = await client.schedule({ chat_id: 7, content: "a", cron: "@yearly" });
    expect((await stack.run(["cron", "add", "-m", "b", "-e", "9999", "--channel", "App"])).stderr).toContain("--to");
    expect((await stack.run(["cron", "add", "-m", "b", "-e", "9999", "--channel", "App", "--to", "7"])).code).toBe(0);
    const first = await client.schedules({ chat_id: 7, limit: 1 });
    const second = await client.schedules({ after: first.next });
    expect([...first.jobs, ...second.jobs].map(({ content }) => content).sort()).toEqual(["a", "b"]);

    expect((await stack.control("unschedule.test", { job_id })).code).toBe("forbidden");
    expect((await stack.control("schedules.test", { channel: "app" })).code).toBe("forbidden");
    await expect(client.schedule({ chat_id: 7, content: "a", at: "noon" })).rejects.toThrow("RFC 3339");
    await client.unschedule(job_id);
    await expect(client.unschedule(job_id)).rejects.toMatchObject({ code: "unknown_job" });
    expect((await stack.run(["cron"])).stdout).toMatch(/every 9999 s +app:7/);
  });

  it("gets its jobs back when Redis loses them, but none that has run or was removed", async () => {
    await stack.control("unschedule", { job_id: "broken" });
    const before = await stack.control("schedules", {});
    stack.write("workspace/HEARTBEAT.md", "Add your heartbeat tasks below this line:\n");
    const asked = stack.model.requests.length;
    for (const node of masters(stack.redis)) await node.flushall();
    await until("an empty beat", async () =>
      (await stack.redis.hget("krill:{schedules}:jobs", "heartbeat"))?.includes("lastRunAtMs"),
    );
    expect(await stack.control("schedules", {})).toEqual(before);
    expect(before.jobs.map(({ name }) => name)).toEqual(["b", "hourly"]);
    expect(stack.model.requests.slice(asked).map(lastText).join()).not.toMatch(/heartbeat|run /);
  });
});

describe("under public", () => {
  const stack = sharedStack({
    services: { subturn: 0 },
    config: { krill: { audience: "public", limits: { schedules_per_person: 2 } }, tools: { exec: { enabled: false } } },
    model: obedient,
  });
  const schedule = (sender_id: string, fields: object = {}) =>
    stack.control("schedule.test", { chat_id: 1, sender_id, content: `of ${sender_id}`, every_sec: 3600, ...fields });

  it("limits a person's jobs in number and rate, and erases them", async () => {
    expect((await schedule("ann", { every_sec: 59 })).message).toContain("at most every 60 s");
    const replies = await Promise.all(["ann", "ann", "ann", "bob"].map((sender) => schedule(sender)));
    expect(replies.flatMap(({ code }) => code ?? [])).toEqual(["quota_exceeded"]);

    expect(await stack.control("erase", { channel: "test", sender_id: "ann" })).toMatchObject({ done: true });
    expect(await jobsOf(stack, "1")).toMatchObject([{ sender_id: "bob" }]);
    expect(readdirSync(join(stack.home, "records/schedules"))).toEqual([`${replies[3].job_id}.json`]);
  });

  it("books a run to the job's owner", async () => {
    const { job_id } = await schedule("cy", { every_sec: undefined, at: PAST });
    const answer = await until("the run", () => firings(stack, job_id)[0]);
    expect(answer).toMatchObject({ kind: "reply", chat_id: "1", content: "echo of cy" });
    await until(
      "its cost",
      async () => (await stack.control("usage", { channel: "test", sender_id: "cy" })).total.calls === 1,
    );
  });

  it("keeps a group's members from each other's jobs, and erases them with the group", async () => {
    const group = stack.chat(obedient);
    const cron = (sender_id, args) => group.ask(JSON.stringify(args), { sender_id, chat_type: "group" });
    const added = await cron("dee", { action: "add", message: "x", every_seconds: 3600 });
    expect((await cron("eve", { action: "update", job_id: idIn(added), message: "y" })).content).toContain("no job");
    await stack.control("erase", { session_key: added.session_key });
    expect(await jobsOf(stack, group.id)).toEqual([]);
  });
});
