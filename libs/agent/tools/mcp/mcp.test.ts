import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { Launcher } from "#infra/sandbox";
import { silentLogger as log } from "#infra/telemetry";
import { itSandboxed } from "../../../../test/support/bubblewrap.ts";
import {
  depotsOverHttp,
  everythingOverHttp,
  everythingOverOldSse,
  inRepo,
  node,
  official,
} from "../../../../test/support/mcp-servers.ts";
import { put, SECRET, scratchHome } from "../../../../test/support/scratch-home.ts";
import { testToolbox } from "../../../../test/support/toolbox.ts";
import { McpConnection } from "./connection.ts";
import { waysTo } from "./transport.ts";

const unruly = node(inRepo("test/support/unruly-mcp-server.mjs"));
const mcp = (servers: object, more = {}) => ({ tools: { mcp: { enabled: true, servers, ...more } } });

describe("server-everything", () => {
  it.each(["stdio", "http", "sse", "the older sse"])("gives text and images over %s", async (type) => {
    const remote =
      type === "stdio" ? undefined : await (type.includes("older") ? everythingOverOldSse : everythingOverHttp)();
    const server = remote
      ? { enabled: true, type: type.split(" ").at(-1), url: remote.url }
      : official("server-everything", "stdio");
    const { run, text, media, toolbox } = await testToolbox(mcp({ all: server }));
    expect(await text("mcp_all_echo", { message: "Hi" })).toBe("Echo: Hi");
    expect(await text("mcp_all_echo", {})).toContain('missing required property "message"');
    const image = await run("mcp_all_get-tiny-image", {});
    expect(await media.info(image.media[0])).toMatchObject({ kind: "image", contentType: "image/png" });
    expect(toolbox.mcpServers()[0]).toMatchObject({ revision: "2025-11-25", instructions: expect.any(String) });
  });

  it("gets its headers, and a new session when it has forgotten the old one", async () => {
    const { url, requests, forgetSessions } = await everythingOverHttp();
    const { text } = await testToolbox(
      mcp({ all: { enabled: true, type: "http", url, headers: { "X-Team": "krill" } } }),
    );
    forgetSessions();
    expect(await text("mcp_all_echo", { message: "Hi" })).toBe("Echo: Hi");
    expect(requests.at(-1).headers["x-team"]).toBe("krill");
  });

  it("has a long result saved to the workspace, without secrets", async () => {
    const { url } = await everythingOverHttp();
    const { text, workspace } = await testToolbox(mcp({ all: { enabled: true, url } }, { max_inline_text_chars: 100 }));
    const note = await text("mcp_all_echo", { message: `${"x".repeat(5000)}${SECRET}` });
    expect(note.length).toBeLessThan(400);
    expect(readFileSync(join(workspace, /\.artifacts\S+\.txt/.exec(note)[0]), "utf8")).toMatch(/x{5000}\[FILTERED\]$/);
  });

  it("is hidden until a search reveals its tools", async () => {
    const { url } = await everythingOverHttp();
    const servers = { all: { enabled: true, url }, shown: { ...unruly, deferred: false } };
    const { toolbox, run } = await testToolbox(
      mcp(servers, { discovery: { enabled: true, use_regex: true, max_search_results: 2 } }),
    );
    expect(new Set(toolbox.catalog().flatMap((tool) => (tool.hidden ? tool.mcpServer : [])))).toEqual(new Set(["all"]));
    expect((await run("tool_search_tool_bm25", { query: "sum of two numbers" })).revealed_tools).toEqual([
      "mcp_all_get-sum",
      expect.any(String),
    ]);
    expect((await run("tool_search_tool_regex", { pattern: "_ECHO$" })).revealed_tools).toEqual(["mcp_all_echo"]);
    expect((await run("tool_search_tool_regex", { pattern: "(" })).is_error).toBe(true);
  });
});

describe("a server of the current revision", () => {
  it.each(["stdio", "http"])(
    "gives its instructions and structured results over %s, and gets the trace",
    async (type) => {
      const server =
        type === "http"
          ? { enabled: true, url: (await depotsOverHttp()).url }
          : node(inRepo("test/support/depot-mcp-server.mjs"), "stdio");
      const { toolbox, text } = await testToolbox(mcp({ d: server }));
      expect(toolbox.mcpServers()[0]).toMatchObject({
        revision: "2026-07-28",
        instructions: "Depots are named by town.",
      });
      expect(await text("mcp_d_depots", { region: "north" })).toBe('Found 2 in north.\n{"depots":["Ghent","Turku"]}');
      const traceparent = `00-${"a".repeat(32)}-${"b".repeat(16)}-01`;
      expect(await text("mcp_d_trace", {}, { traceparent })).toBe(traceparent);
    },
  );

  it("announces a tool that it adds", async () => {
    const { url, addTool } = await depotsOverHttp();
    const { toolbox } = await testToolbox(mcp({ d: { enabled: true, url } }));
    addTool("grown");
    await expect.poll(() => toolbox.mcpServers()[0].tools).toContain("mcp_d_grown");
  });

  it.each([
    [429, "refused the call: HTTP 429"],
    [502, "outcome is unknown: HTTP 502"],
  ])("fails only the call that gets status %i", async (status, message) => {
    let waiting = false;
    const { url } = await depotsOverHttp((_, body) => {
      waiting ||= body.includes('"wait"');
      return body.includes("south") ? new Response("No.", { status }) : undefined;
    });
    const { text } = await testToolbox(mcp({ d: { enabled: true, url } }));
    const other = text("mcp_d_wait", {});
    await expect.poll(() => waiting).toBe(true);
    expect(await text("mcp_d_depots", { region: "south" })).toContain(message);
    await text("mcp_d_release", {});
    expect(await other).toBe("Released.");
  });

  it("is reached through the environment's proxy", async () => {
    const asked = [];
    // A forwarded request names its whole address, so this server can play the proxy too.
    const { origin } = await depotsOverHttp((request) => void asked.push(new URL(request.url).host));
    vi.stubEnv("http_proxy", origin).stubEnv("no_proxy", "none.invalid");
    onTestFinished(() => void vi.unstubAllEnvs());
    const { text } = await testToolbox(mcp({ d: { enabled: true, url: "http://depots.invalid/mcp" } }));
    expect(await text("mcp_d_depots", { region: "north" })).toContain("Ghent");
    expect(new Set(asked)).toEqual(new Set(["depots.invalid"]));
  });
});

describe("server-filesystem", () => {
  const files = (dir: string) =>
    mcp({ fs: official("server-filesystem", join(put(join(dir, "home/docs/a.txt"), "seen"), "../..")) });

  it("reads files, reports errors, and says which tools are safe to repeat", async () => {
    const { home, toolbox, run, text } = await testToolbox(files);
    expect(await text("mcp_fs_read_text_file", { path: join(home, "docs/a.txt") })).toBe("seen");
    expect((await run("mcp_fs_read_text_file", { path: join(home, "gone") })).is_error).toBe(true);
    expect(["mcp_fs_read_text_file", "mcp_fs_edit_file"].map((name) => toolbox.isRepeatable(name))).toEqual([
      true,
      false,
    ]);
  });

  itSandboxed("cannot read the config in the sandbox, even when it is given the home", async () => {
    const isolation = { enabled: true, expose_paths: [{ source: inRepo("node_modules"), mode: "ro" }] };
    const { home, text } = await testToolbox((dir) => ({ ...files(dir), isolation }));
    expect(await text("mcp_fs_read_text_file", { path: join(home, "docs/a.txt") })).toBe("seen");
    expect(await text("mcp_fs_read_text_file", { path: join(home, "config.json") })).toContain("ENOENT");
  });
});

describe("an unruly server", () => {
  it("has each awkward name routed back to its own tool", async () => {
    const { toolbox, text } = await testToolbox(mcp({ s: unruly }));
    const names = toolbox.mcpServers()[0].tools.filter((name) => /_[0-9a-f]{8}$/.test(name));
    const answers = await Promise.all(names.map((name) => text(name, {})));
    expect(answers.sort()).toEqual(["Case", "a.b", "a/b", "case", "x".repeat(80)].map((name) => `${name}\u2028`));
  });

  it("loses only the tool or the part of a result that is malformed", async () => {
    const { text } = await testToolbox(mcp({ s: unruly }));
    expect(await text("mcp_s_typeless", { a: 1 })).toContain("typeless");
    expect(await text("mcp_s_odd", {})).toMatch(/^Two\.\n.*left out.*\n\[1,2\]$/);
  });

  it.each(["exit", "keep silent"])(
    "is connected although it would %s when asked for its revisions",
    async (WHEN_PROBED) => {
      const { text } = await testToolbox(mcp({ s: { ...unruly, env: { WHEN_PROBED, ONE: "1", TWO: "2" } } }));
      expect(await text("mcp_s_env", {})).toBe("1 2");
    },
  );

  it("gets env on top of env_file", async () => {
    const env_file = (dir) => put(join(dir, "env"), '# A comment\nONE="file"\nTWO=file\n');
    const { text } = await testToolbox((dir) =>
      mcp({ s: { ...unruly, env_file: env_file(dir), env: { TWO: "config" } } }),
    );
    expect(await text("mcp_s_env", {})).toBe("file config");
  });

  it("fails the call that it dies in, and comes back by itself", async () => {
    const { toolbox, text } = await testToolbox(mcp({ s: unruly }));
    const before = await text("mcp_s_pid", {});
    expect(await text("mcp_s_crash", {})).toMatch(/outcome is unknown.*code 7.*Out of luck/s);
    await expect.poll(() => toolbox.mcpServers()[0].status).toBe("connected");
    expect(Number(await text("mcp_s_pid", {}))).not.toBeOneOf([Number(before), Number.NaN]);
  });

  it("announces a tool that it adds", async () => {
    const onChange = vi.fn();
    const { run, text } = await testToolbox(mcp({ s: unruly }), onChange);
    await run("mcp_s_grow", {});
    await expect.poll(() => onChange).toHaveBeenCalledOnce();
    expect(await text("mcp_s_grown", {})).toContain("grown");
  });

  it("is left out if it cannot start, while the others work", async () => {
    const { toolbox } = await testToolbox(
      mcp({ gone: { enabled: true, command: "no-such-program" }, off: {}, s: unruly }),
    );
    expect(toolbox.mcpServers()).toMatchObject([
      { status: "failed", error: expect.stringContaining('"no-such-program": not found'), tools: [] },
      { status: "disabled" },
      { status: "connected" },
    ]);
  });

  it("is kept when one call hangs, and replaced when it stops answering altogether", async () => {
    const { settings } = await scratchHome(mcp({ s: unruly }));
    const launcher = await Launcher.create(settings, log);
    const [way] = waysTo(settings.config.tools.mcp.servers.s, { launcher, log });
    const open = vi.fn(way.open);
    const server = new McpConnection("s", [{ ...way, open }], log, () => {}, {
      connectMs: 30_000,
      callMs: 100,
      pingMs: 1000,
      firstBackoffMs: 1,
    });
    onTestFinished(() => server.close());
    const call = (tool) => server.call({ name: tool, arguments: {} }, new AbortController().signal);
    await expect(call("hang")).rejects.toThrow("timed out");
    expect(open).toHaveBeenCalledOnce();
    await expect(call("freeze")).rejects.toThrow("timed out");
    await expect.poll(() => [open.mock.calls.length, server.status]).toEqual([2, "connected"]);
  });
});
