import { readFileSync } from "node:fs";
import { dirname } from "node:path";
import { parseEnv } from "node:util";
import { describe, expect, it } from "vitest";
import { parseSettings, resolveAgent } from "#core/config";
import { checkSettings, layoutWarnings } from "./checks.ts";
import { userDirectories, withoutSecrets } from "./environment.ts";
import type { Host } from "./host.ts";
import { type PlanInput, planMounts } from "./mount-plan.ts";
import { toolRoot } from "./private-folders.ts";

const FILES = ["/usr/bin/sh", "/h/workspace/a", "/opt/tool/run", "/opt/tool-2/run", "/srv/data/file", "/var/log/old"];
const LINKS = { "/opt/tool/run": "/opt/tool-2/run", "/h/workspace/planted": "/srv/data" };

const host: Host = {
  kind(path) {
    const real = this.realpath(path);
    if (FILES.includes(real)) return "file";
    return real === "/" || FILES.some((file) => file.startsWith(`${real}/`)) ? "directory" : undefined;
  },
  realpath: (path) => LINKS[path] ?? path,
  entries: (folder) => FILES.filter((file) => dirname(file) === folder).map((name) => ({ name })),
};

describe("the mount plan", () => {
  const plan = (input: Partial<PlanInput>) =>
    planMounts({ root: "/h", exposed: [], program: "/usr/bin/sh", ...input }, host).map(
      ({ mode, source, target }) => `${mode} ${source === target ? target : `${source}:${target}`}`,
    );

  it("holds the root and the system folders that exist", () => {
    expect(plan({})).toEqual(["rw /h", "ro /usr"]);
  });

  it("lets a later rule replace an earlier or a default one", () => {
    const exposed = [
      { source: "/srv", target: "/x", mode: "rw" },
      { source: "/var", target: "/x/", mode: "ro" },
      { source: "/h", target: "/h", mode: "ro" },
    ] as const;
    expect(plan({ exposed: [...exposed] })).toEqual(["ro /h", "ro /var:/x", "ro /usr"]);
  });

  it("shows a program where it is named and where it really is", () => {
    expect(plan({ program: "/opt/tool/run" }).slice(2)).toEqual(["ro /opt/tool", "ro /opt/tool-2"]);
  });

  it.each([
    ["/srv/data/file", ["ro /srv/data/file"]],
    ["--dir=/srv/data", ["rw /srv/data"]],
    ["/var/log/new", ["rw /var/log"]],
    ["/no/such/folder", []],
    ["relative/path", []],
    ["/stop", []],
    ["/h/workspace/planted", []],
  ])("gives the argument %s the mounts %j", (arg, mounts) => {
    expect(plan({ args: [arg] }).slice(2)).toEqual(mounts);
  });

  it("does not make a folder writable that a rule exposes read-only", () => {
    const exposed = [{ source: "/srv/data", target: "/srv/data", mode: "ro" as const }];
    expect(plan({ exposed, args: ["/srv/data"] })).toContain("ro /srv/data");
  });
});

describe("settings", () => {
  const exposing = (rule) => ({ isolation: { enabled: true, expose_paths: [{ mode: "ro", ...rule }] } });

  it.each([
    [{ isolation: { enabled: true } }, "darwin", "subprocess isolation is not supported on darwin"],
    [{ isolation: { enabled: true } }, "win32", "not supported on windows. Run Krill in its Linux container"],
    [exposing({ source: "data" }), "linux", "expose_paths[0].source"],
    [exposing({ source: "/srv", target: "data" }), "linux", "expose_paths[0].target"],
    [exposing({ source: "/missing" }), "linux", "/missing does not exist"],
    [{ krill: { workspace_scope: "session" } }, "linux", "Set isolation.enabled to true"],
    [{ krill: { exec_network: false } }, "linux", "Set isolation.enabled to true"],
  ] as const)("%j are refused on %s", (config, platform, message) => {
    expect(() => checkSettings(parseSettings(config, { home: "/h" }), platform, host)).toThrow(message);
  });

  it("earn a warning for code that the sandbox can write, and for a secret in the workspace", () => {
    const tools = { mcp: { servers: { s: { command: "s", env_file: "s.env" } } } };
    const settings = parseSettings({ tools, krill: { tool_modules: ["in.ts", "/opt/out.ts"] } }, { home: "/h" });
    expect(layoutWarnings(settings)).toEqual([expect.stringContaining("/h/in.ts"), expect.stringContaining("s.env")]);
  });

  it("give each session a folder, without a sandbox if exec is off", () => {
    const settings = parseSettings(
      { krill: { workspace_scope: "session" }, tools: { exec: { enabled: false } } },
      { home: "/h" },
    );
    checkSettings(settings, "darwin", host);
    const rootOf = (sessionKey) =>
      toolRoot(settings.config, resolveAgent(settings.config, "main"), { route: { sessionKey } });
    const key = `sk_v1_${"ab".repeat(32)}`;
    expect(rootOf(key)).toBe(`/h/workspace/scoped/${key}`);
    expect(dirname(rootOf("../../x"))).toBe("/h/workspace/scoped");
  });
});

describe("the environment", () => {
  it("points Windows programs at folders under the home", () => {
    expect(userDirectories("C:\\k", "win32")).toEqual({
      HOME: "C:\\k\\home",
      USERPROFILE: "C:\\k\\home",
      TEMP: "C:\\k\\tmp",
      TMP: "C:\\k\\tmp",
      APPDATA: "C:\\k\\AppData\\Roaming",
      LOCALAPPDATA: "C:\\k\\AppData\\Local",
    });
  });

  it("withholds every password of .env.example", () => {
    const example = parseEnv(readFileSync(new URL("../../../.env.example", import.meta.url), "utf8"));
    expect(Object.keys(example)).toContain("NATS_OPERATOR_PASSWORD");
    expect(Object.values(withoutSecrets(example, [])).filter((value) => value.startsWith("change-me"))).toEqual([]);
  });

  it("survives a placeholder key that is also an ordinary word", () => {
    const env = { PYTHONPATH: "/usr/local/lib", MY_KEY: "local", PICOCLAW_KEY_PASSPHRASE: "x", PICOCLAW_HOME: "/h" };
    expect(withoutSecrets(env, ["local"])).toEqual({ PYTHONPATH: "/usr/local/lib", PICOCLAW_HOME: "/h" });
  });
});
