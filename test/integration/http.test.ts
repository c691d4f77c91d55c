import { once } from "node:events";
import { get } from "node:http";
import { EventSourceParserStream } from "eventsource-parser/stream";
import OpenAI from "openai";
import { describe, expect, it, onTestFinished } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { startCollector } from "../support/collector.ts";
import { callsTool, fails, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const echo = (request) => says(`echo ${lastText(request)}`);
const collector = await startCollector();

const stack = sharedStack({
  env: { OTEL_EXPORTER_OTLP_ENDPOINT: collector.url, OTEL_BSP_SCHEDULE_DELAY: "50" },
  config: {
    agents: {
      defaults: { max_media_size: 1000 },
      list: [{ id: "main", default: true }, { id: "sales" }, { id: "hidden" }],
      dispatch: { rules: [{ agent: "sales", when: { channel: "openai", account: "sales" } }] },
    },
    krill: { approval: { tools: ["write_file"] } },
  },
  files: { "workspace/notes.txt": "buy milk" },
  model: echo,
});

const base = () => stack.running("ingress")[0]?.url as string;

async function call(path: string, body?: unknown, headers = {}, url = base()) {
  const text = typeof body === "string" ? body : JSON.stringify(body);
  const response = await fetch(url + path, { method: body === undefined ? "GET" : "POST", body: text, headers });
  return { status: response.status, body: (await response.json()) as any };
}

/** Collects a session's server-sent events until the test ends. */
async function follow(key: string, lastEventId = "") {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const response = await fetch(`${base()}/api/sessions/${key}/events`, {
    signal: stop.signal,
    headers: { "last-event-id": lastEventId },
  });
  const events: any[] = [];
  const read = async () => {
    const stream = response.body?.pipeThrough(new TextDecoderStream()).pipeThrough(new EventSourceParserStream());
    for await (const event of stream ?? []) events.push({ ...event, data: JSON.parse(event.data) });
  };
  const ended = read().catch(() => {});
  const replies = () => events.filter(({ event }) => event === "outbound").map(({ data }) => data.content);
  return { events, replies, ended, stop: () => stop.abort() };
}

describe("messages", () => {
  it("are answered in the response with ?wait, and so is a repeat, without a second turn", async () => {
    const chat = stack.chat(echo);
    const ask = () => call("/api/channels/test/messages?wait=true", { chat_id: chat.id, message_id: 7, content: "hi" });

    const first = await ask();

    expect(first).toMatchObject({ status: 200, body: { kind: "reply", content: "echo hi", in_reply_to: ["7"] } });
    expect(await ask()).toEqual(first);
    expect(chat.requests).toHaveLength(1);
  });

  it("are followed by server-sent events, which resume after Last-Event-ID with nothing lost or repeated", async () => {
    const [chat, other] = [stack.chat(echo), stack.chat(echo)];
    const { status, body } = await call("/api/channels/test/messages", { chat_id: chat.id, content: "one" });
    expect(status).toBe(202);
    await chat.final(body.message_id);
    const first = await follow(body.session_key, body.last_event_id);
    await until(
      "the turn",
      () => first.replies().length && first.events.some(({ data }) => data.kind === "agent.turn.end"),
    );
    first.stop();

    await Promise.all([chat.ask("two"), other.ask("not ours")]);
    const second = await follow(body.session_key, first.events.at(-1).id);
    await chat.ask("three", { stream: true });

    expect(first.replies()).toEqual(["echo one"]);
    await expect.poll(second.replies).toEqual(["echo two", "echo three"]);
    const started = () =>
      second.events.filter(({ data }) => data.kind === "agent.turn.start").map(({ data }) => data.payload.UserMessage);
    await expect.poll(started).toEqual(["two", "three"]);
    expect(second.events.filter(({ event }) => event === "delta").map(({ data }) => data.text)).toEqual([
      "echo",
      " three",
    ]);
  });

  it("are read from NATS once, however many follow", async () => {
    const chats = Array.from({ length: 20 }, () => stack.chat(echo));
    const followers = await Promise.all(chats.map(async (chat) => follow(await chat.key())));

    await Promise.all(chats.map((chat) => chat.ask(chat.id)));

    await expect.poll(() => followers.map(({ replies }) => replies())).toEqual(chats.map(({ id }) => [`echo ${id}`]));
    expect((await (await stack.nats.jetstreamManager()).streams.info("KRILL_OUTBOUND")).state.consumer_count).toBe(1);
  });

  it("reach a follower that has given up its consumer for want of events", async () => {
    const chat = stack.chat(echo);
    const manager = await stack.nats.jetstreamManager();
    const key = await chat.key();
    const consumers = async () =>
      (await manager.consumers.list("KRILL_EVENTS").next()).filter(({ config }) =>
        config.filter_subject?.includes(key),
      );
    const { events } = await follow(key);
    await expect.poll(consumers).toHaveLength(1);
    await expect.poll(consumers).toEqual([]);

    await Promise.all([chat.ask("now", { stream: true }), stack.chat(echo).ask("not this", { stream: true })]);

    const data = (name) => events.filter(({ event }) => event === name).map(({ data }) => data);
    const kinds = ["agent.turn.start", "agent.llm.request", "agent.llm.response", "agent.turn.end"];
    await expect.poll(() => data("runtime").map(({ kind }) => kind)).toEqual(kinds);
    expect(data("delta").reduce((all, { text }) => all + text, "")).toBe("echo now");
  });

  it("are not held up by a reader that has stopped reading, which leaves nothing behind", async () => {
    const chat = stack.chat(() => says("x".repeat(900_000)));
    const consumers = async () =>
      (await (await stack.nats.jetstreamManager()).streams.info("KRILL_OUTBOUND")).state.consumer_count;
    const [response] = await once(get(`${base()}/api/sessions/${await chat.key()}/events`), "response");
    response.pause();

    for (let turn = 0; turn < 4; turn++) {
      expect((await chat.ask("more")).kind).toBe("reply");
      await chat.ask("/clear");
    }

    response.destroy();
    await expect.poll(consumers).toBe(0);
  });

  it("carry a file that was uploaded, which comes back only as a download", async () => {
    const chat = stack.chat(echo);
    const page = "<script>alert(1)</script>";
    const { body } = await call("/api/channels/test/media?filename=a%22%0D%0A.html", page, {
      "content-type": "text/html",
    });

    expect((await chat.ask("see", { media: [body.ref] })).kind).toBe("reply");
    const response = await fetch(`${base()}/api/media/${body.ref.replace("media://", "")}`);
    expect(await response.text()).toBe(page);
    expect(response.headers.get("content-disposition")).toMatch(/^attachment; /);
    expect(response.headers.get("content-security-policy")).toContain("sandbox");
  });
});

describe("bad input", () => {
  const messages = "/api/channels/test/messages";
  it.each([
    ["no chat_id", messages, { content: "x" }, 400, { code: "invalid_request", field: "chat_id" }],
    ["broken JSON", messages, "{", 400, { code: "invalid_request" }],
    ["a wildcard channel", "/api/channels/a.%3E/messages", { chat_id: 1, content: "x" }, 400, { field: "channel" }],
    ["too much text", messages, { chat_id: 1, content: "x".repeat(2 ** 20 + 1) }, 413, { field: "content" }],
    ["too large a file", "/api/channels/test/media", "x".repeat(1001), 413, { code: "body_too_large" }],
    ["a missing file", "/api/media/..%2Fconfig.json", undefined, 404, { code: "media_not_found" }],
    ["a broken path", "/api/media/%zz", undefined, 400, { code: "invalid_request" }],
    ["an unknown session", "/api/control/abort", { session_key: "agent:x:y" }, 404, { code: "unknown_session" }],
    ["an unknown verb", "/api/control/stear", {}, 404, { message: expect.stringContaining("steer") }],
    ["a bad limit", "/api/sessions?limit=0", undefined, 400, { field: "limit" }],
    ["no messages on /v1", "/v1/chat/completions", { model: "krill" }, 400, { error: { param: "messages" } }],
    ["an unknown model", "/v1/models/hidden", undefined, 404, { error: { code: "model_not_found" } }],
  ])("is refused: %s", async (_name, path, sent, status, body) => {
    expect(await call(path, sent)).toMatchObject({ status, body });
  });
});

describe("without a token", () => {
  it("a web page cannot drive the agent", async () => {
    const message = { chat_id: 1, content: "x" };
    const [rebound] = await once(get(`${base()}/api/sessions`, { headers: { host: "evil.example" } }), "response");

    expect(rebound.resume().statusCode).toBe(403);
    expect(await call("/api/channels/test/messages", message, { origin: "https://evil.example" })).toMatchObject({
      status: 403,
      body: { code: "forbidden_origin" },
    });
    expect((await call("/api/sessions", undefined, { "sec-fetch-site": "cross-site" })).status).toBe(403);
    expect((await call("/api/sessions", undefined, { origin: base() })).status).toBe(200);
  });
});

describe("/v1", () => {
  const openai = () => new OpenAI({ baseURL: `${base()}/v1`, apiKey: "unused" });
  const user = (content: string) => ({ role: "user" as const, content });

  it("holds a streamed two-turn conversation with the openai client, in one session", async () => {
    const messages: any[] = [user("I am Ada")];
    const options = { model: "krill", messages, stream_options: { include_usage: true } };
    const pieces: string[] = [];
    const first = await openai()
      .chat.completions.stream(options)
      .on("content", (piece) => pieces.push(piece))
      .finalChatCompletion();
    messages.push({ role: "assistant", content: first.choices[0]?.message.content }, user("Who am I?"));
    const second = await openai().chat.completions.stream(options).finalContent();

    expect([pieces[0], pieces.join("")]).toEqual(["echo", "echo I am Ada"]);
    expect(first.usage?.total_tokens).toBeGreaterThan(0);
    expect(second).toBe("echo Who am I?");
    expect(transcript(stack.model.requests.at(-1))).toEqual([
      "user: I am Ada",
      "assistant: echo I am Ada",
      "user: Who am I?",
    ]);

    await openai().chat.completions.create({ model: "krill", messages });
    const regenerated = transcript(stack.model.requests.at(-1));
    expect(regenerated).toEqual([expect.stringMatching(/so far.*I am Ada.*Who am I\?$/s)]);
  });

  it("offers the agents that dispatch rules lead to, and keeps two equal openings apart", async () => {
    const models = await openai().models.list();
    for (const _ of [1, 2]) await openai().chat.completions.create({ model: "sales", messages: [user("hi")] });

    expect(models.data.map(({ id }) => id)).toEqual(["krill", "main", "sales"]);
    expect(stack.outbound.at(-1).agent_id).toBe("sales");
    expect(transcript(stack.model.requests.at(-1))).toEqual(["user: hi"]);
  });

  it("gives a failed turn its status, and the client does not repeat it", async () => {
    const chat = stack.chat(() => fails(401, "bad key"), { channel: "openai" });
    const request = { model: "krill", messages: [user("hi")], stream: true };

    const created = openai().chat.completions.create(request, { headers: { "X-Krill-Chat": chat.id } });

    await expect(created).rejects.toMatchObject({ status: 502, code: "provider_error" });
    expect(chat.finals).toHaveLength(1);
  });
});

describe("telemetry", () => {
  it("puts the spans of all four services in the sender's trace, and counts the same work", async () => {
    const chat = stack.chat([
      callsTool("subagent", { task: "read the notes" }),
      callsTool("read_file", { path: "notes.txt" }),
      says("Milk."),
      says("You need milk."),
    ]);
    const [traceId, parentId] = ["ab".repeat(16), "cd".repeat(8)];

    await call(
      "/api/channels/test/messages?wait=true",
      { chat_id: chat.id, content: "Shopping?" },
      { traceparent: `00-${traceId}-${parentId}-01` },
    );

    const spans = () => collector.spans.filter((span) => span.traceId === traceId);
    await expect.poll(() => spans().length).toBe(8);
    const tree = (parent: string, indent = ""): string[] =>
      spans()
        .filter(({ parentSpanId }) => parentSpanId === parent)
        .sort((a, b) => Number(BigInt(a.endTimeUnixNano) - BigInt(b.endTimeUnixNano)) || 0)
        .flatMap((span) => [`${indent}${span.service}: ${span.name}`, ...tree(span.spanId, `${indent}  `)]);
    expect(tree(parentId)).toEqual([
      "krill-ingress: process krill.inbound.test",
      "  krill-turn-worker: invoke_agent main",
      "    krill-turn-worker: chat scripted",
      "    krill-subturn: invoke_agent main",
      "      krill-subturn: chat scripted",
      "      krill-tool-executor: execute_tool read_file",
      "      krill-subturn: chat scripted",
      "    krill-turn-worker: chat scripted",
    ]);
    expect(spans().find(({ name }) => name === "chat scripted").attributes).toMatchObject({
      "gen_ai.provider.name": "openai",
      "gen_ai.usage.input_tokens": expect.any(Number),
      "gen_ai.response.finish_reasons": expect.anything(),
      "gen_ai.request.stream": true,
      "server.address": "127.0.0.1",
    });
    expect(JSON.stringify(spans())).not.toMatch(/Shopping|milk/i);

    const scrape = async (name) => (await fetch(`${stack.running(name)[0]?.url}/metrics`)).text();
    expect(await scrape("ingress")).toMatch(/^krill_queue_jobs\{queue="turns-0",state="waiting"\} 0$/m);
    expect(await scrape("subturn")).toContain('krill_turn_duration_seconds_count{agent="main",status="completed"} 1');
    expect(await scrape("tool-executor")).toContain(
      'krill_tool_duration_seconds_count{tool="read_file",outcome="ok"} 1',
    );
    expect(await scrape("turn-worker")).toMatch(/^krill_tokens_total\{model="scripted",type="input"\} [1-9]/m);
  });
});

describe("another ingress, with a token", () => {
  it("asks for it, knows the approvals from before it started, and finishes its requests when it drains", async () => {
    const hold = gate();
    const chat = stack.chat([
      callsTool("write_file", { path: "a.txt", content: "a" }),
      says("Written."),
      () => hold.pass().then(() => says("Late.")),
    ]);
    const id = chat.send("write it");
    const { approval_id, session_key } = await chat.shown(({ kind }) => kind === "approval");
    const ingress = await stack.start("ingress", { env: { KRILL_API_TOKEN: "s3cret" } });
    const authorized = (path, body?) => call(path, body, { authorization: "Bearer s3cret" }, ingress.url);

    for (const path of ["/api/approvals", "/v1/models", "/metrics"]) {
      expect((await call(path, undefined, { authorization: "Bearer wrong" }, ingress.url)).status).toBe(401);
    }
    expect((await authorized("/api/approvals")).body.approvals).toMatchObject([
      { approval_id, tool: "write_file", prompt: "write it" },
    ]);
    expect((await authorized("/api/control/approve", { session_key, approval_id, approved: true })).body).toEqual({
      ok: true,
    });
    expect((await authorized("/api/approvals")).body.approvals).toEqual([]);
    await chat.final(id);

    const waiting = authorized("/api/channels/test/messages?wait=true", { chat_id: chat.id, content: "slow" });
    await hold.reached;
    const exited = ingress.stop();
    await ingress.logged("draining");
    hold.open();
    expect((await waiting).body.content).toBe("Late.");
    expect(await exited).toBe(0);
  });
});
