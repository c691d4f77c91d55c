// The programs that docker-compose.yml runs, without the containers.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { promisify } from "node:util";
import { connect as dial } from "nats";
import { describe, expect, it, onTestFinished } from "vitest";
import { natsOptions } from "#infra/nats";
import { isListening } from "../../services/cli/brokers/broker.ts";
import { serverProgram } from "../../services/cli/brokers/start.ts";
import { inRepo } from "../support/mcp-servers.ts";
import { freePorts } from "../support/ports.ts";
import { cleanEnv, type Env, runKrill } from "../support/processes.ts";
import { hasServerPrograms } from "../support/servers.ts";
import { until } from "../support/wait.ts";

const sh = async (args: string[], env: Env) => (await promisify(execFile)("sh", args, { env })).stdout.trim();

function newHome() {
  const home = mkdtempSync(join(tmpdir(), "krill-"));
  onTestFinished(() => rmSync(home, { recursive: true, force: true }));
  return home;
}

async function setUp(home: string, env: Env = {}) {
  const { stdout, stderr } = await runKrill(["compose-setup"], { ...cleanEnv(), KRILL_HOME: home, ...env });
  expect(stderr).toBe("");
  const script = '. "$0"; echo "$KRILL_REDIS_URL $KRILL_NATS_URL $KRILL_API_TOKEN $KRILL_MODEL"';
  const [redis, nats, token, model] = (await sh(["-c", script, join(home, "brokers/services.sh")], env)).split(" ");
  return { stdout, redis, nats, token, model };
}

async function serveNats(home: string) {
  const [port] = await freePorts(1);
  const settings = readFileSync(inRepo("deploy/nats.conf"), "utf8")
    .replace("port: 4222", `listen: "127.0.0.1:${port}"`)
    .replace("http_port: 8222", "")
    .replace('"/data"', JSON.stringify(join(home, "nats")));
  writeFileSync(join(home, "nats.conf"), settings);
  cpSync(inRepo("deploy/nats.sh"), join(home, "nats.sh"));
  const program = await serverProgram("nats");
  const PATH = [dirname(program?.path ?? ""), process.env.PATH].join(delimiter);
  const env = { PATH, NATS_DATA: join(home, "nats"), NATS_SECRETS: join(home, "brokers") };
  const server = spawn("sh", [join(home, "nats.sh"), "serve"], { env, stdio: "ignore" });
  onTestFinished(async () => void (server.kill() && (await once(server, "exit"))));
  await until("NATS to listen", () => isListening(port));
  return {
    add: (channel: string) => sh([join(home, "nats.sh"), "add", channel], env),
    async login(url: string) {
      const nats = await dial(natsOptions(url.replace(/[\w.]+:4222$/, `127.0.0.1:${port}`)));
      onTestFinished(() => nats.close());
      return nats;
    },
  };
}

describe.runIf(await hasServerPrograms())("Compose", () => {
  it("makes its secrets once, uses the demo model, and adds a channel", async () => {
    const home = newHome();
    const first = await setUp(home);
    expect(first).toMatchObject({ model: "demo", stdout: expect.stringContaining(`token ${first.token}\n`) });
    expect(await setUp(home)).toEqual(first);
    expect((await setUp(newHome())).token).not.toBe(first.token);

    const { add, login } = await serveNats(home);
    const printed = await add("24-web");
    const heard: string[] = [];
    const services = await login(first.nats);
    services.subscribe("krill.inbound.*", { callback: (_error, { subject }) => void heard.push(subject) });
    await services.flush();
    expect(await add("24-web")).toBe(printed);
    const added = await login(printed.split("=")[1]);
    expect((await added.request("$JS.API.INFO")).json()).toHaveProperty("limits");
    for (const client of [added, await login("nats://127.0.0.1:4222")]) {
      for (const channel of ["other", "web", "24-web"]) client.publish(`krill.inbound.${channel}`);
      await client.flush();
    }
    await expect.poll(() => heard).toEqual(["krill.inbound.24-web", "krill.inbound.web"]);

    for (const name of ["krill", "operator", "web"]) await expect(add(name)).rejects.toThrow("already");
    for (const name of ["", "a b", "../x"]) await expect(add(name)).rejects.toThrow("not a channel name");
    await expect(add("system")).rejects.toThrow("every chat");
  });

  it("asks for the channel's password when it serves strangers", async () => {
    const home = newHome();
    const { stdout } = await setUp(home, { KRILL_AUDIENCE: "public" });
    const { login } = await serveNats(home);
    await login(/nats:\/\/web:\S+/.exec(stdout)?.[0] as string);
    await expect(login("nats://127.0.0.1:4222")).rejects.toThrow(/authorization/i);
  });

  it("takes passwords and a model from .env, prints none of them, and then lets nobody in without one", async () => {
    const home = newHome();
    const env = { REDIS_PASSWORD: "a@b", NATS_PASSWORD: "1k#'$x", NATS_WEB_PASSWORD: '"987654321"' };
    const { stdout, redis, nats, model } = await setUp(home, { ...env, KRILL_MODEL: "mine", KRILL_API_TOKEN: "t0k3n" });
    expect({ redis, model }).toEqual({ redis: "redis://:a%40b@redis:6379", model: "mine" });
    expect(stdout).not.toMatch(/987654321|t0k3n|demo/);

    const { login } = await serveNats(home);
    await login(nats);
    await login("nats://web:987654321@127.0.0.1:4222");
    await expect(login("nats://127.0.0.1:4222")).rejects.toThrow(/authorization/i);
  });
});
