import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { sha256 } from "#core/protocol";
import { unpackPackage } from "../../services/cli/brokers/debian.ts";
import { tieToThisProcess } from "../../services/cli/brokers/process-broker.ts";
import { freePort } from "../support/ports.ts";
import { Stack } from "../support/stack.ts";
import { until } from "../support/wait.ts";
import { here, type System, startScript } from "./harness.ts";

export type Krill = Awaited<ReturnType<typeof startKrill>>;

/** One of each service, on brokers with the shipped settings: Redis syncs each write. */
export async function startKrill(modelUrl: string, { defaults = {}, krill = {}, services = {}, env = {} } = {}) {
  const stack = await Stack.start({
    services,
    env,
    watch: false,
    config: {
      agents: { defaults: { summarize_message_threshold: 1_000_000, max_parallel_turns: 256, ...defaults } },
      model_list: [{ model_name: "scripted", model: "openai/scripted", api_base: modelUrl, api_keys: ["sk-bench"] }],
      krill: { lock_sec: undefined, ...krill },
    },
  });
  const { child: runner } = await startScript("krill-runner.mjs", { natsUrl: stack.env.KRILL_NATS_URL });
  for (const service of stack.processes) {
    void service.exited.then(() => {
      if (!runner.killed) throw new Error(`Krill's ${service.name} exited:\n${service.stderr}`);
    });
  }
  const roles = stack.processes.map(({ name, child }, index) => [
    stack.running(name as any).length > 1 ? `${name} ${index}` : name,
    child.pid,
  ]);
  const pids = { ...Object.fromEntries(roles), redis: stack.brokers.redis?.pid, nats: stack.brokers.nats?.pid };
  const close = async () => {
    runner.kill();
    await stack.close();
  };
  return { runner, pids, workspace: stack.workspace, close, stack };
}

/** The key of a chat that Krill's runner writes to. */
export const sessionKeyOf = (chat: string) =>
  `sk_v1_${sha256(`v=1|agent=main|channel=bench|account=default|chat=direct:${chat}`)}`;

/** What a system other than Krill is told: where the model and the tool's file are, the prompt, and the tools. */
export interface Setup {
  modelUrl: string;
  workspace: string;
  system: string;
  tools: object[];
  postgresUrl?: string;
}

/** A system that lives in its runner's process. */
export async function startInProcess(script: string, setup: Setup, pids = {}): Promise<System> {
  const { child: runner } = await startScript(script, setup);
  const close = async () => void runner.kill();
  return { runner, pids: { app: runner.pid as number, ...pids }, workspace: setup.workspace, close };
}

/** The machine's own server, or else Debian's package. */
export async function findPostgres() {
  const serverIn = (usr: string) => {
    const versions = join(usr, "lib/postgresql");
    const folders = existsSync(versions) ? readdirSync(versions).map((version) => join(versions, version, "bin")) : [];
    return folders.find((bin) => existsSync(join(bin, "initdb")));
  };
  const installed = serverIn("/usr");
  if (installed) return { bin: installed, env: {} };
  const { folders, env } = await unpackPackage("postgresql", console.error);
  return { bin: serverIn(dirname(folders[0])), env };
}

/** With default settings, so with fsync and synchronous commit on. */
export async function startWithPostgres(script: string, setup: Setup): Promise<System> {
  const { bin, env } = await findPostgres();
  const dir = mkdtempSync(join(tmpdir(), "krill-postgres-"));
  // Postgres refuses to run as root, which is what everyone is in the benchmark's namespace.
  const asUser = ["--user", "--map-user=65534", "--map-group=65534"];
  execFileSync("unshare", [...asUser, `${bin}/initdb`, "-D", dir, "-U", "bench", "-A", "trust"], {
    env: { ...process.env, ...env },
    stdio: "pipe",
  });
  const port = await freePort();
  const server = spawn("unshare", [...asUser, `${bin}/postgres`, "-D", dir, "-p", String(port), "-k", dir], {
    env: { ...process.env, ...env },
  });
  tieToThisProcess(server);
  let output = "";
  server.stderr.on("data", (chunk) => {
    output += chunk;
  });
  await until("Postgres", () => output.includes("ready to accept connections"));

  const postgresUrl = `postgres://bench@127.0.0.1:${port}/postgres`;
  const system = await startInProcess(script, { ...setup, postgresUrl }, { postgres: server.pid });
  const close = async () => {
    await system.close();
    server.kill("SIGQUIT");
    await once(server, "exit");
    rmSync(dir, { recursive: true, force: true });
  };
  return { ...system, close };
}

/** One node with default settings, so with its log synced to disk. */
export async function startRestate(setup: Setup): Promise<System> {
  const dir = mkdtempSync(join(tmpdir(), "krill-restate-"));
  const [ingress, admin, node] = [await freePort(), await freePort(), await freePort()].map(
    (port) => `127.0.0.1:${port}`,
  );
  const server = spawn(
    here(`peers/node_modules/@restatedev/restate-server-linux-${process.arch}/bin/restate-server`),
    ["--base-dir", dir],
    {
      env: {
        RESTATE_BIND_ADDRESS: node,
        RESTATE_INGRESS__BIND_ADDRESS: ingress,
        RESTATE_ADMIN__BIND_ADDRESS: admin,
        RESTATE_DISABLE_TELEMETRY: "true",
        RESTATE_LOG_FILTER: "error",
      },
      stdio: "ignore",
    },
  );
  tieToThisProcess(server);
  const ingressUrl = `http://${ingress}`;
  const { child: service, greeting: port } = await startScript(
    "peers/restate-service.mjs",
    { ...setup, ingressUrl },
    {
      RESTATE_LOGGING: "ERROR",
    },
  );
  const accepts = (url: string, body: unknown) =>
    fetch(url, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(5000),
    }).then(
      ({ ok }) => ok,
      () => false,
    );
  await until("Restate", () => accepts(`http://${admin}/deployments`, { uri: `http://127.0.0.1:${port}` }));
  await until("its ingress", () => accepts(`${ingressUrl}/pubsub/first/truncate`, 0));

  const { child: runner } = await startScript("peers/restate-runner.mjs", { ingressUrl });
  const close = async () => {
    for (const child of [runner, service, server]) child.kill("SIGKILL");
    await once(server, "exit");
    rmSync(dir, { recursive: true, force: true });
  };
  const pids = { service: service.pid as number, server: server.pid as number };
  return { runner, pids, workspace: setup.workspace, close };
}
