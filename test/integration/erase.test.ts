import { expect, it } from "vitest";
import { lastText } from "../support/chat.ts";
import { JWT_SECRET, Person, placesWith, puppet } from "../support/people.ts";
import { says } from "../support/scripted-model.ts";
import { ownStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const WORDS = "HeronLane";
const KEPT = "OtterRoad";

/** Leaves `words` in every kind of place. */
async function live(person: Person, words: string) {
  await person.tool("write_file", { path: "memory/MEMORY.md", content: words });
  await person.tool("send_file", { path: "memory/MEMORY.md" });
  await person.tool("subagent", { task: words });
  await person.ask(words, { chat_id: "second", account: "other", media: [`data:text/plain;base64,${btoa(words)}`] });
  await person.ask(words, { media: ["nonsense"], metadata: words });
  await person.http("/api/channels/web/media", words);
  const { session_key } = await person.ask(words, { metadata: words });
  await until("the archive", () => person.stack.read(`workspace/sessions/${session_key}.jsonl`).includes(words));
  return session_key;
}

function start(model = puppet) {
  return ownStack({ model, env: { KRILL_AUDIENCE: "public", KRILL_JWT_SECRET: JWT_SECRET } });
}

it("leaves none of a person's words, stops their turns, and spares everybody else", async () => {
  const held = gate();
  const stack = await start((request) =>
    lastText(request).startsWith("Wait") ? held.pass().then(() => says(WORDS)) : puppet(request),
  );
  const [ada, twin] = [new Person(stack, "aB3x"), new Person(stack, "Ab3X")];
  await Promise.all([live(ada, WORDS), live(twin, KEPT)]);
  const { ref } = (await twin.http("/api/channels/web/media", "a shared file")).body;
  await ada.ask(`What is ${ref}?`);
  const running = ada.send(JSON.stringify(["subagent", { task: `Wait, ${WORDS}` }]), { chat_id: "third" });
  await held.reached;
  const kinds = async (words) =>
    new Set((await placesWith(stack, words)).map((place) => /^(stream )?\w+/.exec(place)?.[0]));
  const streams = ["OUTBOUND", "DEAD", "EVENTS", "REQUESTS"].map((name) => `stream KRILL_${name}`);
  const everywhere = new Set(["file", "redis", ...streams]);
  expect(await kinds(WORDS)).toEqual(everywhere);

  expect(await stack.control("erase.slack", { channel: "web", sender_id: ada.id })).toMatchObject({
    code: "forbidden",
  });
  const last = { chat_id: "fourth", sender_id: ada.id, content: `One more, ${WORDS}` };
  await stack.nats.jetstream().publish("krill.inbound.web", JSON.stringify(last));
  expect(await stack.control("erase.web", { sender_id: ada.id })).toEqual({ ok: true, done: true });
  held.open();
  expect(await ada.final(running)).toMatchObject({ code: "aborted" });
  expect(await placesWith(stack, WORDS)).toEqual([]);
  expect(await kinds(KEPT)).toEqual(everywhere);
  expect((await twin.http(`/api/media/${ref.slice(8)}`)).text).toBe("a shared file");

  expect((await stack.control("sessions.web", { sender_id: ada.id })).sessions).toEqual([]);
  expect((await stack.control("usage.web", { sender_id: ada.id })).total.calls).toBeGreaterThan(0);
  expect(await ada.context()).not.toContain(WORDS);
  expect(await twin.context()).toContain(KEPT);
  expect(await stack.run(["erase", "web", twin.id])).toMatchObject({ stdout: "Erased Ab3X in web.\n", stderr: "" });
  expect(await placesWith(stack, KEPT)).toEqual([]);
});

it("finishes after its executor is killed midway", async () => {
  const held = gate();
  const stack = await start((request) => (lastText(request) === "Wait" ? held.pass() : puppet(request)));
  const ada = new Person(stack, "ada");
  await live(ada, WORDS);
  ada.send("Wait");
  await held.reached;
  // With no worker the turn cannot be stopped, which holds the erasure at its first step.
  await stack.running("turn-worker")[0]?.kill();
  stack.control("erase", { channel: "web", sender_id: "ada" }).catch(() => {});
  await until("the abort", async () => (await placesWith(stack, "abort")).some((place) => place.endsWith(":mailbox")));
  await Promise.all([stack.crash("tool-executor"), stack.crash("ingress")]);
  await stack.start("turn-worker");
  await stack.running("tool-executor")[0]?.logged("erased");
  expect(await placesWith(stack, WORDS)).toEqual([]);
});

it("erases one session, such as a group's, and leaves the person's others", async () => {
  const stack = await start();
  const ada = new Person(stack, "ada");
  await ada.ask(KEPT);
  const room = { chat_id: "room", chat_type: "group" };
  await ada.tool("write_file", { path: "notes", content: WORDS }, room);
  const { session_key } = await ada.ask(WORDS, { ...room, media: [`data:text/plain;base64,${btoa(WORDS)}`] });
  expect(await stack.control("erase", { session_key })).toMatchObject({ done: true });
  expect(await placesWith(stack, WORDS)).toEqual([]);
  expect((await stack.run(["erase", "web", "Ada"])).stderr).toContain("No chat of theirs was found");
  expect(await ada.context()).toContain(KEPT);
  expect(await stack.control("erase", { channel: "web" })).toMatchObject({ code: "invalid_request" });
});
