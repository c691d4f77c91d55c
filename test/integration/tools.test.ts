import { describe, expect, it } from "vitest";
import { itSandboxed } from "../support/bubblewrap.ts";
import { lastText } from "../support/chat.ts";
import { everythingOverHttp, inRepo, official } from "../support/mcp-servers.ts";
import { countProcesses } from "../support/scratch-home.ts";
import { callsTool, callsTools, says } from "../support/scripted-model.ts";
import { API_KEY } from "../support/stack.ts";
import { ownStack, sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const repeatsResult = (request) => says(lastText(request));
const exec = (command) => ["exec", { action: "run", command }] as [string, object];
const offered = (request) => request.tools.map((tool) => tool.function.name);

it("a turn calls real MCP servers over stdio and HTTP, and finds hidden tools by search", async () => {
  const { url } = await everythingOverHttp();
  const servers = (stack) => ({
    fs: { ...official("server-filesystem", stack.workspace), deferred: false },
    local: { ...official("server-everything", "stdio"), deferred: false },
    remote: { enabled: true, type: "http", url },
  });
  const stack = await ownStack({
    services: { subturn: 0 },
    files: { "workspace/a.txt": "seen" },
    config: (stack) => ({
      tools: { mcp: { enabled: true, discovery: { enabled: true, ttl: 1 }, servers: servers(stack) } },
    }),
  });
  const chat = stack.chat([
    callsTools(
      ["mcp_fs_read_text_file", { path: `${stack.workspace}/a.txt` }],
      ["mcp_local_echo", { message: "near" }],
      ["mcp_remote_echo", { message: "early" }],
    ),
    callsTool("tool_search_tool_bm25", { query: "echo" }),
    callsTool("mcp_remote_echo", { message: "far" }),
    says("Done."),
  ]);

  await chat.ask("go");

  expect(chat.toolResults).toEqual([
    "seen",
    "Echo: near",
    'tool "mcp_remote_echo" not found',
    expect.stringContaining("mcp_remote_echo"),
    "Echo: far",
  ]);
  expect(chat.requests.map((request) => offered(request).includes("mcp_remote_echo"))).toEqual([
    false,
    false,
    true,
    false,
  ]);
  expect(offered(chat.requests[0])).toEqual(offered(chat.requests[0]).toSorted());
  expect((await chat.ask("/list mcp")).content).toMatch(/fs: connected[\s\S]*remote: connected/);
  expect((await chat.ask("/show mcp fs")).content).toContain("read_text_file");
});

describe("custom tools", () => {
  const stack = sharedStack({
    files: {
      "workspace/key.txt": `the key is ${API_KEY}`,
      "fragile.mjs": `
        import { appendFileSync, readFileSync } from "node:fs";
        import { defineTool, z } from "krill/extend";
        export default defineTool({
          name: "fragile",
          description: "Takes its executor with it, the first time.",
          parameters: z.object({}),
          repeatable: true,
          run(_args, { root }) {
            appendFileSync(root + "/runs", "x");
            if (readFileSync(root + "/runs", "utf8") === "x") process.kill(process.pid, "SIGKILL");
            return "survived";
          },
        });`,
    },
    config: {
      krill: {
        lock_sec: 1,
        tool_modules: ["fragile.mjs", inRepo("examples/tools/word-count.ts"), inRepo("examples/tools/review-panel.ts")],
      },
    },
  });

  it("of the examples run: a plain one, and one that starts SubTurns", async () => {
    const calls = callsTools(
      ["word_count", { text: "to be or not" }],
      ["review_panel", { path: "a.txt", angles: ["style", "speed"] }],
    );
    const chat = stack.chat((request) => {
      const angle = /review it for (\w+)/.exec(lastText(request))?.[1];
      return angle ? says(`Good ${angle}.`) : lastText(request) === "go" ? calls : says("Done.");
    });
    await chat.ask("go");
    expect(chat.toolResults).toEqual(["4 words", "## style\nGood style.\n\n## speed\nGood speed."]);
  });

  it("keep a secret out of results, events, logs and the archive", async () => {
    const chat = stack.chat([callsTools(["read_file", { path: "key.txt" }]), repeatsResult]);
    const { content, session_key } = await chat.ask("go");
    expect(content).toContain("the key is [FILTERED]");
    const archived = await until("the files", () => stack.read(`workspace/sessions/${session_key}.jsonl`));
    expect(
      [archived, JSON.stringify(chat.events), ...stack.processes.map(({ stdout }) => stdout)].join(),
    ).not.toContain(API_KEY);
  });

  it("that are safe to repeat run again after their executor is lost", async () => {
    const chat = stack.chat([callsTool("fragile"), repeatsResult]);
    chat.send("go");
    await stack.running("tool-executor")[0].exited;
    await stack.start("tool-executor");
    expect([(await chat.final("m1")).content, stack.read("workspace/runs")]).toEqual(["survived", "xx"]);
  });
});

itSandboxed(
  "in the sandbox a command reaches neither Redis, the config nor another chat's files, and dies with its executor",
  async () => {
    const stack = await ownStack({
      services: { subturn: 0 },
      config: {
        isolation: { enabled: true },
        krill: { exec_network: false, workspace_scope: "session" },
        // Without the guard, so that it is the sandbox that refuses.
        agents: { defaults: { restrict_to_workspace: false } },
        tools: { exec: { enable_deny_patterns: false } },
      },
    });
    const script = (body) =>
      [["write_file", { path: "run.sh", content: body, overwrite: true }], exec("bash run.sh")] as [string, object][];
    const owner = stack.chat([callsTools(...script("echo private > note.txt; cat note.txt")), repeatsResult]);
    const { content, session_key } = await owner.ask("go");
    expect(content).toBe("private\n");
    const note = `${stack.workspace}/scoped/${session_key}/note.txt`;

    const redisPort = /:(\d+)/.exec(String(stack.env.KRILL_REDIS_URL).replace(/.*@/, ""))?.[1];
    const probes = [
      `cat ${note}`,
      `cat ${stack.home}/config.json`,
      `ls ${stack.workspace}/sessions`,
      `echo PING > /dev/tcp/127.0.0.1/${redisPort}`,
    ];
    const other = stack.chat([
      callsTools(
        ["read_file", { path: note }],
        ...script(probes.map((probe) => `(${probe}) 2>/dev/null || echo refused`).join("\n")),
      ),
      says("Done."),
    ]);
    await other.ask("go");
    expect([other.toolResults[0], other.toolResults[2]]).toEqual([
      expect.stringContaining("access denied"),
      "refused\n".repeat(4),
    ]);

    const marker = `sleep 60.${process.pid}`;
    stack.chat([callsTools(...script(`setsid ${marker} & ${marker}`))]).send("go");
    await until("the command to start", () => countProcesses(marker) === 2);
    await stack.running("tool-executor")[0].kill();
    await expect.poll(() => countProcesses(marker)).toBe(0);
  },
);
