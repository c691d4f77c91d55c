// An activation on a stand-in for Redis that records each call. test/simulation runs it on the real scripts.
import { expect, it } from "vitest";
import { type MailboxItem, reply, senderOf } from "#core/turn";
import { silentLogger as log } from "#infra/telemetry";
import { message, testSession } from "../../../test/support/session.ts";
import { Activation } from "./activation.ts";
import { openTurnFor } from "./intake.ts";
import { performStep } from "./loop.ts";

function activate() {
  const { actor, state, env } = testSession();
  const calls: string[] = [];
  const redis = { ownsLock: true, arriving: [] as MailboxItem[], commits: [] as any[] };
  const store = {
    async commit(_actor, _fence, _number, _known, commit) {
      calls.push(commit ? "commit" : "read");
      if (commit) redis.commits.push(commit);
      return redis.ownsLock ? redis.arriving.splice(0).map((item) => JSON.stringify(item)) : undefined;
    },
    release: async () => calls.push("release") && { name: "released" },
  };
  const bus = { send: async () => calls.push("publish"), event: (_session, event) => event };
  const never = new AbortController().signal;
  const runtime: any = { log, store, bus, mailboxes: { queueOf() {}, wake() {} }, draining: never, overdue: never };
  const services: any = { env, log, bus, hooks: { observe() {} }, counters: { turn: async () => 1 } };
  const stored = { stateJson: JSON.stringify(state), history: [], skip: 0, mailbox: [JSON.stringify(message("m1"))] };
  const acquired: any = { ...stored, format: 1, fence: "1" };
  const activation = new Activation(runtime, services, actor, acquired, { sideStep: performStep, edited() {} });
  return { activation, session: activation.session, item: activation.session.mailbox[0] as any, calls, redis };
}

it("writes nothing for a session that has not changed", async () => {
  const { activation, calls } = activate();
  await activation.release("idle");
  expect(calls).toEqual(["release"]);
});

it("commits a change that nobody declared before it releases, with the format", async () => {
  const { activation, session, calls, redis } = activate();
  session.state.summary = "changed in place";
  session.format = 2;
  await activation.release("idle");
  expect(calls).toEqual(["commit", "release"]);
  expect(redis.commits).toMatchObject([
    { change: { format: 2 }, stateJson: expect.stringContaining("changed in place") },
  ]);
});

it("publishes a reply only after the commit that holds it", async () => {
  const { activation, session, item, calls, redis } = activate();
  reply(session, senderOf(item), "Hello.");
  await activation.commit();
  expect(calls).toEqual(["commit", "publish"]);
  expect(redis.commits[0].outbox).toContain("Hello.");
});

it("publishes nothing once the lock is lost", async () => {
  const { activation, session, item, calls, redis } = activate();
  redis.ownsLock = false;
  reply(session, senderOf(item), "Hello.");
  await expect(activation.commit()).rejects.toMatchObject({ reason: "lock_lost" });
  expect(calls).toEqual(["commit"]);
});

it("keeps the lock if its last commit finds new mail", async () => {
  const { activation, session, calls, redis } = activate();
  session.state.summary = "changed";
  redis.arriving.push(message("m2"));
  expect([await activation.release("idle"), calls, session.mailbox.length]).toEqual([false, ["commit"], 2]);
});

it("cancels slow work when an abort arrives", async () => {
  const { activation, session, item, redis } = activate();
  await openTurnFor(activation, [{ item, content: item.content, media: [] }], { skipSteering: false });
  let given: AbortSignal | undefined;

  const work = activation.runInterruptibly((signal) => {
    given = signal;
    redis.arriving.push({ kind: "abort" });
    activation.wakeup.notify();
    return new Promise(() => {});
  });

  await expect(work).rejects.toMatchObject({ reason: "superseded" });
  expect([given?.aborted, session.state.turn]).toEqual([true, undefined]);
});
