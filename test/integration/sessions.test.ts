import { mkdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { sha256 } from "#core/protocol";
import { lastText, transcript } from "../support/chat.ts";
import { masters } from "../support/redis-keys.ts";
import { callsTool, fails, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const echo = (request) => says(`echo ${lastText(request)}`);
const jsonl = (...lines) => lines.map(([role, content]) => `${JSON.stringify({ role, content })}\n`).join("");
const OLD = jsonl(
  ["user", "forgotten"],
  ["assistant", "forgotten too"],
  ["user", "My cat is Tom."],
  ["assistant", "Noted."],
);
const meta = (key, more = {}) => JSON.stringify({ key, summary: "Ada lives in Oslo.", skip: 2, count: 4, ...more });
const canonical = (chat) => `sk_v1_${sha256(`v=1|agent=main|channel=test|account=default|chat=direct:${chat}`)}`;

describe("a session that its files are behind", () => {
  const stack = sharedStack({ services: { "tool-executor": 0, subturn: 0 }, model: echo });

  // An earlier job is no stand-in: if its lock lapsed, it has been run again and is gone.
  it("keeps its latest job, so that a crash would bring the write to another worker", async () => {
    const chat = stack.chat(echo);
    const state = () => chat.key().then((key) => stack.redis.hgetall(`krill:{${key}}:state`));
    for (const text of ["one", "two"]) {
      await chat.ask(text);
      await until("the worker to let go", async () => (await state()).status === "idle");
    }
    const job = `krill:q:{turns-0}:turns-0:${await chat.key()}-${(await state()).epoch}`;

    await until("the job to end", async () => !(await stack.redis.exists(job)));

    expect(stack.read(`workspace/sessions/${await chat.key()}.jsonl`)).toContain("echo two");
  });
});

describe("a PicoClaw home", () => {
  const stack = sharedStack({
    services: { "turn-worker": 2, subturn: 0 },
    config: { krill: { idle_evict_sec: 0.2 } },
    model: echo,
    files: {
      [`workspace/sessions/${canonical("canonical")}.jsonl`]: OLD,
      [`workspace/sessions/${canonical("canonical")}.meta.json`]: meta(canonical("canonical")),
      "workspace/sessions/agent_main_test_direct_alias.jsonl": `\uFEFF${OLD.replaceAll("\n", "\r\n")}{"role":"us`,
      "workspace/sessions/agent_main_test_direct_alias.meta.json": meta("agent:main:test:direct:alias"),
      "workspace/sessions/agent_main_direct_json.json": JSON.stringify({
        key: "agent:main:direct:json",
        summary: "Ada lives in Oslo.",
        messages: [
          { role: "user", content: "My cat is Tom." },
          { role: "assistant", content: "Noted." },
        ],
      }),
      "workspace/sessions/agent_main_theirs.jsonl": OLD,
      "workspace/sessions/agent_main_theirs.meta.json": meta("agent:main:theirs", {
        scope: { version: 1, agent_id: "main", channel: "slack", account: "default" },
      }),
      "workspace/skills/haiku/SKILL.md": "---\nname: haiku\ndescription: Verse.\n---\nAnswer in seventeen syllables.",
    },
  });
  const evicted = (key) =>
    until("eviction", async () => (await stack.redis.exists(`krill:{${key}}:state`, `krill:{${key}}:history`)) === 0);

  it.each(["canonical", "alias", "json"])("continues a session stored as %s, with its summary and skip", async (id) => {
    const chat = stack.chat(echo, { id });
    await chat.ask("And my cat?", { chat_type: "direct" });
    expect(transcript(chat.requests[0])).toEqual(["user: My cat is Tom.", "assistant: Noted.", "user: And my cat?"]);
    expect(chat.requests[0].messages[0].content).toMatch(/CONTEXT_SUMMARY:[\s\S]*Ada lives in Oslo\./);
  });

  it("gets each turn in PicoClaw's format; the session then leaves Redis and continues from its files", async () => {
    const chat = stack.chat([callsTool("list_dir", { path: "." }), says("Some.", { reasoning_content: "hm" }), echo]);
    const { session_key: key } = await chat.ask("files?", { chat_type: "direct" });
    await chat.control("steering_mode", { mode: "all" });
    await evicted(key);

    const lines = stack
      .read(`workspace/sessions/${key}.jsonl`)
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    expect(lines).toMatchObject([
      { role: "user", content: "files?", created_at: expect.stringMatching(/^\d{4}-.*Z$/) },
      {
        role: "assistant",
        tool_calls: [{ type: "function", function: { name: "list_dir", arguments: '{"path":"."}' } }],
      },
      { role: "tool", tool_call_id: lines[1].tool_calls[0].id },
      { role: "assistant", content: "Some.", model_name: "scripted", reasoning_content: "hm" },
    ]);
    expect(JSON.parse(stack.read(`workspace/sessions/${key}.meta.json`))).toMatchObject({
      key,
      summary: "",
      skip: 0,
      count: 4,
      aliases: expect.arrayContaining([`agent:main:direct:${chat.id}`]),
      scope: {
        version: 1,
        agent_id: "main",
        channel: "test",
        account: "default",
        dimensions: ["chat"],
        values: { chat: `direct:${chat.id}` },
      },
    });
    expect(await stack.control("session", { session_key: `agent:main:test:direct:${chat.id}` })).toMatchObject({
      session_key: key,
      history: { length: 4 },
    });
    expect((await chat.control("steering_mode")).mode).toBe("all");

    await chat.ask("again");
    expect(transcript(chat.requests[2])).toHaveLength(5);
  });

  it("keeps a cleared session empty, though its legacy files are still there", async () => {
    const chat = stack.chat(echo, { id: "alias" });
    await evicted((await chat.ask("/clear", { message_id: "clear", chat_type: "direct" })).session_key);
    await chat.ask("hi", { message_id: "after", chat_type: "direct" });
    expect(transcript(chat.requests[0])).toEqual(["user: hi"]);
  });

  it("keeps one channel out of another's session", async () => {
    const [owner, intruder] = [stack.chat(echo), stack.chat(echo, { channel: "other" })];
    const { session_key } = await owner.ask("private");
    await owner.ask("mine now", { session_key: "agent:main:notes" });

    for (const key of [session_key, "agent:main:notes", "agent:main:theirs"]) {
      expect(await intruder.ask("let me in", { session_key: key })).toMatchObject({ kind: "error", code: "forbidden" });
    }
    await evicted(session_key);
    expect((await intruder.ask("and now?", { session_key })).code).toBe("forbidden");
    expect(await stack.control("session.other", { session_key })).toMatchObject({ ok: false, code: "forbidden" });
    expect(await stack.control("session.test", { session_key })).toMatchObject({ ok: true });
    expect(intruder.requests).toEqual([]);
  });

  it("shows an edited prompt file at the next turn, and a skill for one message with /use", async () => {
    const chat = stack.chat(echo);
    await chat.ask("one");
    stack.write("workspace/SOUL.md", "Be terse.");
    await chat.ask("/use Haiku two");
    await chat.ask("/use haiku");
    await chat.ask("three");
    await chat.ask("four");
    const prompts = chat.requests.map(({ messages }) => messages[0].content);
    expect(prompts.map((prompt) => [prompt.includes("Be terse."), prompt.includes("seventeen")])).toEqual([
      [false, false],
      [true, true],
      [true, true],
      [true, false],
    ]);
    expect(lastText(chat.requests[1])).toBe("two");
  });

  it("keeps a session in Redis while the archive cannot be written, says so, and writes it later", async () => {
    const chat = stack.chat(echo);
    const { session_key: key } = await chat.ask("one");
    const folder = join(stack.workspace, "sessions");
    renameSync(folder, `${folder}.away`);
    stack.write("workspace/sessions", "a file where the folder should be");

    expect((await chat.event("error")).payload.Stage).toBe("session_save");
    expect(await stack.redis.pttl(`krill:{${key}}:history`)).toBe(-1);
    rmSync(folder);
    renameSync(`${folder}.away`, folder);

    await evicted(key);
    expect(stack.read(`workspace/sessions/${key}.jsonl`)).toContain("echo one");
  });

  it("answers with an error, rather than with amnesia, while a session's files cannot be read", async () => {
    const chat = stack.chat(echo);
    const file = join(stack.workspace, "sessions", `${await chat.key()}.jsonl`);
    mkdirSync(file);
    expect((await chat.ask("one")).code).toBe("session_unreadable");
    rmSync(file, { recursive: true });
    expect((await chat.ask("two")).content).toBe("echo two");
  });

  it("is read again by every worker at /reload, unless it is broken", async () => {
    stack.write("config.json", '{"agents": {"defaults": {"max_tokens": "many"}}}');
    expect(await stack.chat().ask("/reload")).toMatchObject({
      code: "invalid_config",
      content: expect.stringContaining("agents.defaults.max_tokens"),
    });

    const feedback = { enabled: true, max_args_length: 8 };
    const routing = { enabled: true, light_model: "light" };
    stack.configure({
      model_list: ["scripted", "light"].map((name) => stack.modelEntry(name)),
      agents: { defaults: { split_on_marker: true, tool_feedback: feedback, routing } },
    });
    await stack.chat().ask("/reload");
    await Promise.all(stack.processes.map((service) => service.logged("config reloaded")));

    const chat = stack.chat([callsTool("list_dir", { path: "." }), says("One<|[SPLIT]|> Two"), echo]);
    await chat.ask("hi");
    await chat.ask(`Review this:\n\`\`\`js\n${"let x = 1;\n".repeat(100)}\`\`\``);
    expect(chat.outbound.slice(0, 3).map(({ kind, content }) => [kind, content])).toEqual([
      ["message", '🔧 `list_dir`\n{"path":…'],
      ["message", "One"],
      ["reply", "Two"],
    ]);
    expect(chat.requests.map(({ model }) => model)).toEqual(["light", "light", "scripted"]);
  });

  it("follows a turn profile that keeps no history and allows one tool", async () => {
    const turn_profile = { enabled: true, history: { mode: "off" }, tools: { mode: "custom", allow: ["list_dir"] } };
    stack.configure({ agents: { defaults: { turn_profile } } });
    await stack.chat().ask("/reload");
    await until("the reload", () =>
      stack.processes.every(({ logs }) => logs.filter(({ msg }) => msg === "config reloaded").length === 2),
    );

    const chat = stack.chat([callsTool("read_file", { path: "SOUL.md" }), says("No."), echo]);
    await chat.ask("one");
    expect([chat.requests[0].tools?.length, chat.toolResults]).toEqual([1, ['tool "read_file" not found']]);
    await chat.ask("two");
    expect([transcript(chat.requests[2]), await chat.history()]).toEqual([["user: two"], []]);
  });

  it("continues an idle session after Redis is flushed", async () => {
    stack.configure();
    await stack.chat().ask("/reload");
    await until("the reload", () =>
      stack.processes.every(({ logs }) => logs.filter(({ msg }) => msg === "config reloaded").length === 3),
    );
    const chat = stack.chat(echo);
    const { session_key } = await chat.ask("one");
    await until("the files", () => stack.read(`workspace/sessions/${session_key}.jsonl`).includes("echo one"));

    await Promise.all(masters(stack.redis).map((node) => node.flushall()));

    await chat.ask("two");
    expect(transcript(chat.requests[1])).toEqual(["user: one", "assistant: echo one", "user: two"]);
    await until("the files", () => stack.read(`workspace/sessions/${session_key}.jsonl`).includes("echo two"));
    expect(stack.read(`workspace/sessions/${session_key}.jsonl`).trim().split("\n")).toHaveLength(4);
  });
});

describe("a long chat", () => {
  let summarize = (_request): any => says("A summary.");
  const stack = sharedStack({
    services: { subturn: 0 },
    contextWindow: 8000,
    config: { agents: { defaults: { context_window: 8000, max_tokens: 1000, summarize_message_threshold: 6 } } },
    brokerSettings: { redis: "appendfsync everysec" },
    model: (request) => summarize(request),
    files: {
      "workspace/big.txt": "😀 a line of a large file\n".repeat(2000),
      "workspace/medium.txt": "a line of text\n".repeat(300),
    },
  });

  it("of 500 turns with large tool results is answered every time", { timeout: 180_000 }, async () => {
    const chat = stack.chat((request) =>
      request.messages.at(-1)?.role === "tool" ? says("Read it.") : callsTool("read_file", { path: lastText(request) }),
    );
    const answers = new Set();
    for (let turn = 0; turn < 500; turn++) {
      answers.add((await chat.ask(turn % 10 === 0 ? "big.txt" : "medium.txt")).content);
      for (const seen of [stack.events, stack.outbound, stack.model.requests, chat.requests]) seen.length = 0;
    }
    expect(answers).toEqual(new Set(["Read it."]));
    expect((await chat.session()).summary).toContain("A summary.");
  });

  it("keeps a message that arrives during a slow summary", async () => {
    const held = gate();
    summarize = (request) =>
      lastText(request).includes("slow-1") ? held.pass().then(() => says("Turns 1 and 2.")) : fails(500, "no");
    const chat = stack.chat(echo);
    for (const text of "1234") await chat.ask(`slow-${text}`);
    await held.reached;
    await chat.ask("meanwhile");
    held.open();

    expect((await chat.event("session.summarize")).payload).toMatchObject({ SummarizedMessages: 4, KeptMessages: 6 });
    const { summary, history } = await chat.session();
    expect([summary, history.filter(({ role }) => role === "user").map(({ content }) => content)]).toEqual([
      "Turns 1 and 2.",
      ["slow-3", "slow-4", "meanwhile"],
    ]);
  });

  it("is compressed at a turn boundary when the provider reports an overflow, and keeps the turn's image", async () => {
    summarize = () => fails(500, "no");
    const overflow = fails(400, [
      { error: { message: "The input token count (9) exceeds the maximum number of tokens allowed (8)." } },
    ]);
    const chat = stack.chat([echo, echo, overflow, says("Fits.")]);
    await chat.ask("1");
    await chat.ask("2");
    expect((await chat.ask("3", { media: ["data:image/gif;base64,R0lGODlhAQABAAAAACw="] })).content).toBe("Fits.");

    expect(transcript(chat.requests[3]).slice(0, 2)).toEqual(["user: 2", "assistant: echo 2"]);
    expect(chat.requests[3].messages.at(-1)?.content).toContainEqual(expect.objectContaining({ type: "image_url" }));
    expect(chat.requests[3].messages[0].content).toContain(
      "[Emergency compression dropped 2 oldest messages due to context limit]",
    );
    expect(chat.eventsOf("llm.retry")[0].payload.Reason).toBe("context_limit");
    expect(chat.eventsOf("context.compress")[0].payload).toEqual({
      Reason: "llm_retry",
      DroppedMessages: 2,
      RemainingMessages: 3,
    });
  });

  it("is left as it is by an error that only looks like an overflow", async () => {
    const chat = stack.chat([echo, fails(400, "Invalid max_tokens value, the valid range of max_tokens is [1, 8192]")]);
    await chat.ask("1");
    expect((await chat.ask("2")).code).toBe("provider_error");
    expect(await chat.history()).toEqual(["user: 1", "assistant: echo 1", "user: 2"]);
  });

  it("refuses a message that cannot fit, and loses no history over it", async () => {
    const chat = stack.chat(echo);
    await chat.ask("1");
    expect(await chat.ask("long ".repeat(20_000))).toMatchObject({
      code: "context_overflow",
      content: expect.stringContaining("context_window"),
    });
    await chat.ask("2");
    expect(transcript(chat.requests[1])).toEqual(["user: 1", "assistant: echo 1", "user: 2"]);
  });

  const refusing = (word, error) => (request) =>
    JSON.stringify(request.messages).includes(word)
      ? fails(400, error)
      : says(lastText(request) === "say it" ? word : "Fine.");

  it("leaves a turn that the provider refuses out of later requests", async () => {
    const chat = stack.chat(refusing("risky", "Content Exists Risk"));
    await chat.ask("1");
    expect((await chat.ask("risky")).code).toBe("content_refused");
    expect((await chat.ask("2")).content).toBe("Fine.");
    expect(chat.requests).toHaveLength(3);
  });

  it("gets past a stored message that the provider rejects without saying why", async () => {
    const chat = stack.chat(refusing("odd", "bad request"));
    await chat.ask("1");
    expect((await chat.ask("odd")).code).toBe("provider_error");
    await chat.ask("2");
    await chat.ask("3");
    expect(transcript(chat.requests.at(-1))).toEqual([
      "user: 1",
      "assistant: Fine.",
      "user: 2",
      "assistant: Fine.",
      "user: 3",
    ]);
  });

  it("gets past an answer of the model's own that the provider then refuses", async () => {
    const chat = stack.chat(refusing("risky", "Content Exists Risk"));
    await chat.ask("say it");
    expect((await chat.ask("1")).code).toBe("content_refused");
    expect((await chat.ask("2")).content).toBe("Fine.");
  });
});
