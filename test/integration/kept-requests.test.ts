import { expect, it } from "vitest";
import { storedMessages } from "../support/people.ts";
import { callsTool, fails, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const stack = sharedStack({ config: { agents: { defaults: { context_window: 2_000_000 } } } });

async function fetchRequest(chat, { scope, attrs, time }) {
  const query = new URLSearchParams({ turn_id: scope.turn_id, iteration: attrs.iteration, time });
  const response = await fetch(`${stack.running("ingress")[0]?.url}/api/sessions/${await chat.key()}/request?${query}`);
  return { status: response.status, ...((await response.json()) as any) };
}

/** The request of each of a chat's first `count` model calls. */
async function kept(chat, count: number) {
  await until("the calls' events", () => chat.eventsOf("llm.request").length === count);
  const requests: any[] = [];
  for (const event of chat.eventsOf("llm.request")) {
    await until("the request to be kept", async () => (await fetchRequest(chat, event)).status === 200);
    requests.push(await fetchRequest(chat, event));
  }
  return requests;
}

it("keeps what each call of a turn and its SubTurn was sent and answered, and each message only once", async () => {
  const chat = stack.chat([callsTool("subagent", { task: "Count" }), says("Three."), says("Done."), fails(400, "No.")]);
  await chat.ask("Once only", { context: { plan: "never-kept" } });
  await chat.ask("Again");

  const requests = await kept(chat, 4);
  for (const [index, { parts }] of requests.entries()) {
    const { tools, messages } = chat.requests[index] as any;
    expect(parts.map((part) => part.name ?? part.content.split("\n")[0])).toEqual([
      ...tools.map((tool) => tool.function.name),
      ...messages.map(({ content }) => (content ?? "").split("\n")[0]),
    ]);
    expect(parts[tools.length].content).toBe(messages[0].content);
  }
  expect(requests.map(({ reply, error }) => reply?.content ?? error)).toEqual([
    "",
    "Three.",
    "Done.",
    expect.stringContaining("No."),
  ]);
  expect(requests[1].previous).toBeUndefined();
  expect(requests[2].previous).toEqual({ model: "scripted", shared_parts: requests[0].parts.length });
  const stored = await storedMessages(stack, "KRILL_REQUESTS");
  expect(stored.join()).not.toContain("never-kept");
  expect(stored.filter((text) => text.includes("Once only"))).toHaveLength(1);
  expect(stored.find((text) => text.includes('"Done."'))?.length).toBeLessThan(1500);
});

it("keeps a call that is larger than a NATS message", async () => {
  const reasoning_content = "é ".repeat(Math.ceil((stack.nats.info?.max_payload ?? 0) / 3));
  const chat = stack.chat([says("Thought.", { reasoning_content })]);
  await chat.ask("Think");

  const [{ reply }] = await kept(chat, 1);
  expect(reply.reasoning_content.trim() === reasoning_content.trim()).toBe(true);
});

it("keeps nothing once it is switched off, and says so", async () => {
  const chat = stack.chat([says("Unseen."), says("Seen.")]);
  const keep = async (keep_requests: boolean) => {
    stack.configure({ krill: { keep_requests } });
    await chat.ask("/reload");
  };
  await keep(false);
  await chat.ask("One");
  const first = await chat.event("llm.request");
  expect((await fetchRequest(chat, first)).message).toContain("krill.keep_requests");

  await keep(true);
  await chat.ask("Two");
  const second = await chat.event("llm.request", ({ id }) => id !== first.id);
  await until("the later request", async () => (await fetchRequest(chat, second)).status === 200);
  expect(await fetchRequest(chat, first)).toMatchObject({ status: 404, code: "unknown_request" });
});
