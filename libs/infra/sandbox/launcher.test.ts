import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, renameSync, symlinkSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe, expect, it, onTestFinished } from "vitest";
import { silentLogger as log } from "#infra/telemetry";
import { itSandboxed } from "../../../test/support/bubblewrap.ts";
import { countProcesses, put, SECRET, scratchHome } from "../../../test/support/scratch-home.ts";
import { Launcher, type RunSpec } from "./index.ts";

const onLinux = process.platform === "linux";
const isolated = { isolation: { enabled: true } };

async function setUp(config: Parameters<typeof scratchHome>[0] = {}, env = {}) {
  const scratch = await scratchHome(config);
  const launcher = await Launcher.create(scratch.settings, log, { ...process.env, ...env });
  const run = (script: string, spec: Partial<RunSpec> = {}) =>
    launcher.run({ kind: "exec", argv: ["sh", "-c", script], timeoutMs: 30_000, maxOutputBytes: 100_000, ...spec });
  const output = async (...call: Parameters<typeof run>) => (await run(...call)).stdout.toString();
  return { ...scratch, launcher, run, output };
}

/** A `sleep` that no other test runs, written so that only the sleeping process matches it. */
function sleeper() {
  const seconds = `600.${randomInt(1e9)}`;
  return { command: `sleep "${seconds}"`, alive: () => countProcesses(`sleep ${seconds}`) };
}

/** Runs `script` under a launcher in another process, which the test can then kill. */
function inAnotherProcess(home: string, kind: string, script: string) {
  const libs = new URL("../..", import.meta.url).pathname;
  const program = `
    const { createJiti } = await import("jiti");
    const alias = Object.fromEntries(["core/config", "core/protocol"].map((lib) => ["#" + lib, "${libs}" + lib + "/index.ts"]));
    const jiti = createJiti("${libs}", { alias });
    const [{ loadConfig }, { Launcher }] = [await jiti.import("#core/config"), await jiti.import("${libs}infra/sandbox/index.ts")];
    const launcher = await Launcher.create(await loadConfig(), { info() {}, debug() {} });
    for (const kind of ${JSON.stringify(kind.split(" "))}) launcher.spawn({ kind, argv: ["sh", "-c", ${JSON.stringify(script)}] });`;
  const env = { PATH: process.env.PATH, KRILL_HOME: home };
  const service = spawn(process.execPath, ["--input-type=module", "-e", program], { env, stdio: "inherit" });
  onTestFinished(() => void service.kill("SIGKILL"));
  return service;
}

describe("a child", () => {
  it("gets its input, and has its output and exit code reported", async () => {
    const { run } = await setUp();
    const { stdout, stderr, code } = await run("cat; echo oops >&2; exit 3", { input: "hello" });
    expect([`${stdout}`, `${stderr}`, code]).toEqual(["hello", "oops\n", 3]);
  });

  it("inherits no secret, but gets what its own config gives it", async () => {
    const inherited = { KRILL_REDIS_URL: "hidden", GROQ_API_KEY: "hidden", COPY: `x${SECRET}`, EDITOR: "vi" };
    const { output } = await setUp({}, inherited);
    const env = await output("env", { env: { OPENAI_API_KEY: "its-own" } });
    expect(env).not.toMatch(/hidden|sk-test/);
    expect(env.split("\n")).toEqual(expect.arrayContaining(["EDITOR=vi", "OPENAI_API_KEY=its-own"]));
  });

  it("may print without end in bounded memory", async () => {
    const { run } = await setUp();
    const { stdout, droppedBytes } = await run("head -c 20000000 /dev/zero", { maxOutputBytes: 10 });
    expect([stdout.length, droppedBytes]).toEqual([10, 19_999_990]);
  });

  it("that cannot start says why", async () => {
    const { run, launcher } = await setUp();
    await expect(run("", { argv: ["no-such-program"] })).rejects.toThrow(/"no-such-program": not found/);
    await expect(run("", { cwd: "/no/such/folder" })).rejects.toThrow(/working directory/);
    expect(await launcher.spawn({ kind: "hook", argv: [] }).exited).toMatchObject({ error: { code: "spawn_failed" } });
  });

  it("is killed at its deadline", async () => {
    const { run } = await setUp();
    expect(await run("sleep 600", { timeoutMs: 50 })).toMatchObject({ timedOut: true, signal: "SIGKILL" });
  });

  it.runIf(onLinux)("is done when its shell is, and its background jobs end with it", async () => {
    const [{ output }, sleep] = [await setUp(), sleeper()];
    expect(await output(`${sleep.command} & echo done`)).toBe("done\n");
    await expect.poll(sleep.alive).toBe(0);
  });

  it.runIf(onLinux)("takes its whole tree along on abort, even those that left its group", async () => {
    const [{ run }, sleep, controller] = [await setUp(), sleeper(), new AbortController()];
    const running = run(`setsid ${sleep.command} & (${sleep.command} &); ${sleep.command}`, {
      signal: controller.signal,
    });
    await expect.poll(sleep.alive).toBe(3);
    controller.abort("stop");
    await expect(running).rejects.toBe("stop");
    await expect.poll(sleep.alive).toBe(0);
  });

  it.runIf(onLinux)("does not outlive a service that is killed outright", async () => {
    const [{ home }, sleep] = [await setUp(), sleeper()];
    const service = inAnotherProcess(home, "exec hook", `${sleep.command} & ${sleep.command}`);
    await expect.poll(sleep.alive).toBe(4);
    service.kill("SIGKILL");
    await expect.poll(sleep.alive).toBe(0);
  });
});

describe.each(["exec", "provider", "hook", "mcp"] as const)("a sandboxed %s child", (kind) => {
  itSandboxed("reads its workspace, and nothing outside its mounts or private", async () => {
    const { dir, home, workspace, output } = await setUp(() => isolated, { KRILL_API_TOKEN: "private" });
    const closed = [
      "outside.txt",
      "home/.security.yml",
      "home/config.json.bak",
      "home/brokers/redis.aof",
      "home/media/a/b",
    ];
    const files = [put(join(workspace, "open.txt"), "open"), ...closed.map((name) => put(join(dir, name), "private"))];
    const seen = await output(`cat ${files.join(" ")} ${home}/config.json; echo; cat /proc/*/environ`, { kind });
    expect(seen).toMatch(/^open\n/);
    expect(seen).not.toMatch(/private|sk-test/);
  });

  itSandboxed("writes to rw paths and its own home, and not to ro paths", async () => {
    const { dir, home, output } = await setUp((dir) => {
      const expose = (mode) => ({ source: join(put(join(dir, mode, "file"), mode), ".."), target: `/${mode}`, mode });
      return { isolation: { enabled: true, expose_paths: [expose("ro"), expose("rw")] } };
    });
    expect(await output("cat /ro/file; touch /ro/new /rw/new $HOME/new", { kind })).toBe("ro");
    const written = [join(dir, "ro"), join(dir, "rw"), join(home, "runtime-user-env/home")];
    expect(written.map((folder) => existsSync(join(folder, "new")))).toEqual([false, true, true]);
  });

  itSandboxed("leaves nothing behind at its deadline", async () => {
    const [{ run }, sleep] = [await setUp(isolated), sleeper()];
    expect((await run(`(setsid ${sleep.command} &); ${sleep.command}`, { kind, timeoutMs: 300 })).timedOut).toBe(true);
    await expect.poll(sleep.alive).toBe(0);
  });
});

describe("the sandbox", () => {
  itSandboxed("leaves nothing behind of any kind of child when the service is killed outright", async () => {
    const [{ home }, sleep] = [await setUp(isolated), sleeper()];
    const service = inAnotherProcess(home, "exec provider hook mcp", `(setsid ${sleep.command} &); ${sleep.command}`);
    await expect.poll(sleep.alive).toBe(8);
    service.kill("SIGKILL");
    await expect.poll(sleep.alive).toBe(0);
  });

  itSandboxed("keeps hiding files that are replaced or made while a child runs", async () => {
    const { home, launcher } = await setUp(isolated);
    const script = `echo ready >&2; read go; cat ${home}/config.json ${home}/brokers/data; echo end`;
    const child = launcher.spawn({ kind: "hook", argv: ["sh", "-c", script] });
    await once(child.stderr, "data");
    renameSync(put(join(home, "draft"), "private"), join(home, "config.json"));
    put(join(home, "brokers/data"), "private");
    child.stdin.end("go\n");
    expect(await text(child.stdout)).toBe("end\n");
  });

  itSandboxed("hides the config wherever a mount would show it", async () => {
    const { output } = await setUp((dir) => ({
      isolation: { enabled: true, expose_paths: [{ source: dir, target: "/alias", mode: "ro" }] },
    }));
    expect(await output("ls /alias/home")).toBe("cache\nlogs\nruntime-user-env\nskills\nstate\nworkspace\n");
  });

  itSandboxed("mounts what a configured command names, and nothing that the model names", async () => {
    const { dir, output } = await setUp(isolated);
    const argv = ["cat", put(join(dir, "elsewhere/file"), "seen")];
    expect(await output("", { kind: "hook", argv })).toBe("seen");
    expect(await output("", { kind: "exec", argv })).toBe("");
    expect(await output("cat file", { kind: "exec", cwd: join(dir, "elsewhere") })).toBe("");
  });

  itSandboxed("still starts, and creates nothing outside, after a child has replaced its user folders", async () => {
    const { dir, workspace, output } = await setUp(isolated);
    const sessionDir = join(workspace, "session");
    await output(`mv .user old; ln -s ${dir} .user`, { sessionDir, cwd: sessionDir });
    expect(await output("echo ran", { sessionDir })).toBe("ran\n");
    expect(readdirSync(dir)).toEqual(["home"]);
  });

  itSandboxed("runs a relative program from its working directory", async () => {
    const { dir, output } = await setUp(isolated);
    put(join(dir, "hooks/hook"), "#!/bin/sh\necho ran | tee log", 0o755);
    expect(await output("", { kind: "hook", argv: ["./hook"], cwd: join(dir, "hooks") })).toBe("ran\n");
    expect(readFileSync(join(dir, "hooks/log"), "utf8")).toBe("ran\n");
  });

  itSandboxed("shows a workspace that is a link to another volume", async () => {
    const { workspace, output } = await setUp((dir) => {
      put(join(dir, "home/.keep"), "");
      symlinkSync(join(put(join(dir, "volume/file"), "seen"), ".."), join(dir, "home/workspace"));
      return isolated;
    });
    expect(await output("cat file", { workspace, cwd: workspace })).toBe("seen");
  });

  itSandboxed("cuts only exec off from the network when exec_network is false", async () => {
    const server = createServer((socket) => socket.end("reached\n")).listen(0, "127.0.0.1");
    await once(server, "listening");
    onTestFinished(() => void server.close());
    const argv = ["bash", "-c", `cat </dev/tcp/127.0.0.1/${server.address().port}`];
    const [open, cut] = [await setUp(isolated), await setUp({ ...isolated, krill: { exec_network: false } })];
    expect(await open.output("", { argv })).toBe("reached\n");
    expect(await cut.output("", { argv })).toBe("");
    expect(await cut.output("", { argv, kind: "mcp" })).toBe("reached\n");
  });
});

describe.runIf(onLinux)("start-up", () => {
  it("says how to install a missing bwrap", async () => {
    const { settings, dir } = await scratchHome(isolated);
    await expect(Launcher.create(settings, log, { PATH: dir })).rejects.toThrow("apt install bubblewrap");
  });

  it.each([
    ["setting up uid map: Permission denied", /uid map.*AppArmor/s],
    ["No permissions to create new namespace", /seccomp=unconfined/],
  ])("names the remedy when bwrap says %s", async (complaint, remedy) => {
    const { settings, dir } = await scratchHome(isolated);
    put(join(dir, "bwrap"), `#!/bin/sh\necho 'bwrap: ${complaint}' >&2; exit 1`, 0o755);
    await expect(Launcher.create(settings, log, { PATH: dir })).rejects.toThrow(remedy);
  });
});
