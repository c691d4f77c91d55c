// Redis and NATS as providers and operators set them up.
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createServer } from "node:tls";
import { nkeys, type StreamConfig } from "nats";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { Bus, checkStreams, connectNats, publishInbound } from "#infra/nats";
import { checkRedis, connectRedis } from "#infra/redis";
import { silentLogger as log } from "#infra/telemetry";
import { freePorts } from "../support/ports.ts";
import { redisSettings } from "../support/redis-cluster.ts";
import { says } from "../support/scripted-model.ts";
import { hasServerPrograms, Server } from "../support/servers.ts";
import { ownStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";
import { scratch, startAll } from "./layouts.ts";

const MB = 2 ** 20;
const TWO_SERVICES = { "tool-executor": 0, subturn: 0 };

async function startNats(settings = "", jetstream = "") {
  const [port] = await freePorts(1);
  const all = `listen: "127.0.0.1:${port}"\njetstream { store_dir: data\n${jetstream}\n}\n${settings}`;
  await startAll([new Server("nats", scratch(), port, all)]);
  return port;
}

async function startRedis(...settings: string[]) {
  const [port] = await freePorts(1);
  await startAll([new Server("redis", scratch(), port, redisSettings(port, ...settings))]);
  return port;
}

async function openBus(url: string) {
  const nats = await connectNats(url, { name: "test", log, wait: false });
  onTestFinished(() => nats.close());
  return new Bus(nats, { replicas: 1, streamBytes: 8192 * MB, redact: String });
}

async function openRedis(url: string) {
  const redis = await connectRedis(url, log, { wait: false });
  onTestFinished(() => redis.disconnect());
  return redis;
}

function setEnv(variables: Record<string, string>) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
}

/** For the name localhost only. It serves as the authority, the server's and the client's. */
function certificate() {
  const [cert, key] = ["cert.pem", "key.pem"].map((name) => join(scratch(), name));
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=localhost";
  execFileSync(
    "openssl",
    [...request.split(" "), "-addext", "subjectAltName=DNS:localhost", "-keyout", key, "-out", cert],
    { stdio: "ignore" },
  );
  return { cert, key };
}

/** A NATS JWT, as the documentation of decentralised authentication describes it. */
function jwt(issuer, subject, nats: object) {
  const part = (value: object) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const claims = {
    jti: "test",
    iat: 1,
    iss: issuer.getPublicKey(),
    sub: subject.getPublicKey(),
    name: "test",
    nats: { ...nats, version: 2 },
  };
  const signed = `${part({ typ: "JWT", alg: "ed25519-nkey" })}.${part(claims)}`;
  return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString("base64url")}`;
}

describe.runIf(await hasServerPrograms())("hosted brokers", () => {
  it("a message is answered with only the documented permissions, client certificates and a Cluster by name", async () => {
    const { cert, key } = certificate();
    const manual = readFileSync("docs/access.md", "utf8");
    const acl = /^ACL SETUSER krill on >\S+ (.*)$/m.exec(manual)?.[1];
    const permissions = /^permissions \{[^}]*\}/m.exec(manual)?.[0];
    const [tlsPort, busPort] = await freePorts(2);
    const admin = await openRedis(
      `redis://127.0.0.1:${await startRedis(
        `tls-port ${tlsPort}\ntls-cert-file ${cert}\ntls-key-file ${key}\ntls-ca-cert-file ${cert}\ntls-cluster yes`,
        `cluster-enabled yes\ncluster-port ${busPort}\ncluster-announce-ip 127.0.0.1`,
        `user krill on >pw ${acl?.replace(" +info", "")}`,
      )}`,
    );
    await admin.call("CLUSTER", "ADDSLOTSRANGE", 0, 16_383);
    await until("the cluster", async () => /state:ok/.test(await admin.cluster("INFO")));
    const natsPort = await startNats(
      `tls { cert_file: "${cert}", key_file: "${key}", ca_file: "${cert}", verify: true }
      accounts { A { jetstream { max_file: 100M, max_bytes_required: true }, users: [{ user: krill, password: pw, ${permissions} }] } }`,
      "limits { max_request_batch: 100, max_ack_pending: 50, duplicate_window: 60s }",
    );
    const files = (broker: string) => ({
      [`KRILL_${broker}_TLS_CA`]: cert,
      [`KRILL_${broker}_TLS_CERT`]: cert,
      [`KRILL_${broker}_TLS_KEY`]: key,
    });
    const env = { ...files("REDIS"), ...files("NATS") };
    setEnv(env);
    const urls = {
      redis: `rediss+cluster://krill:pw@localhost:${tlsPort}`,
      nats: `tls://krill:pw@localhost:${natsPort}`,
    };
    const stack = await ownStack({ urls, env, services: TWO_SERVICES });

    expect((await stack.chat([says("Hosted.")]).ask("hi")).content).toBe("Hosted.");
    const { stdout, code } = await stack.run(["doctor", "--no-model"]);
    expect([code, stdout]).toEqual([0, expect.stringMatching(/Add \+info.*A message went through/s)]);
  });

  it("TLS to Redis names the server", async () => {
    const { cert, key } = certificate();
    const [port] = await freePorts(1);
    const names: unknown[] = [];
    const server = createServer({ cert: readFileSync(cert), key: readFileSync(key) }, (socket) => {
      names.push(socket.servername);
      socket.on("error", () => {}).end("-NOAUTH go away\r\n".repeat(3));
    }).listen(port, "127.0.0.1");
    onTestFinished(() => void server.close());
    setEnv({ KRILL_REDIS_TLS_CA: cert });

    await expect(openRedis(`rediss://localhost:${port}`)).rejects.toThrow("NOAUTH");
    expect(names[0]).toBe("localhost");
  });

  it("a Redis that Krill cannot use is refused with the remedy", async () => {
    const port = await startRedis("databases 1", "user narrow on >pw ~other:* +@all");

    await expect(openRedis(`redis://127.0.0.1:${port}/3`)).rejects.toThrow("refuses that database");
    await expect(checkRedis(await openRedis(`redis://narrow:pw@127.0.0.1:${port}`))).rejects.toThrow("docs/access.md");
  });

  it.each(["creds", "nkey"])("KRILL_NATS_CREDS takes a %s file, also as Windows saves it", async (kind) => {
    const [operator, account, user] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createUser()];
    const limits = { subs: -1, data: -1, payload: -1 };
    const seed = Buffer.from(user.getSeed()).toString();
    const [port] = await freePorts(1);
    const trust = `operator: "${jwt(operator, operator, { type: "operator" })}"
      resolver: MEMORY
      resolver_preload { ${account.getPublicKey()}: "${jwt(operator, account, { type: "account", limits: { ...limits, conn: -1 } })}" }`;
    const settings = kind === "creds" ? trust : `authorization { users: [{ nkey: ${user.getPublicKey()} }] }`;
    await startAll([new Server("nats", scratch(), port, `listen: "127.0.0.1:${port}"\n${settings}`)]);
    const block = (name: string, text: string) => `-----BEGIN ${name}-----\r\n${text}\r\n------END ${name}------`;
    const creds = `${block("NATS USER JWT", jwt(account, user, { type: "user", ...limits }))}\r\n\r\n${block("USER NKEY SEED", seed)}`;
    const path = join(scratch(), "user");
    await expect(openBus(`127.0.0.1:${port}`)).rejects.toThrow("KRILL_NATS_CREDS");
    setEnv({ KRILL_NATS_CREDS: path });
    writeFileSync(path, "not credentials");
    await expect(openBus(`127.0.0.1:${port}`)).rejects.toThrow("holds no NATS credentials");

    writeFileSync(path, `\ufeff${kind === "creds" ? creds : `${seed}\r\n`}`, "utf16le");

    expect((await openBus(`127.0.0.1:${port}`)).connected).toBe(true);
  });

  it("the streams fit a small server, and old replies make room", async () => {
    const bus = await openBus(`127.0.0.1:${await startNats("", "max_file_store: 40M")}`);
    await Promise.all([bus.ensureStreams(), bus.ensureStreams()]);

    for (let sent = 0; sent < 50; sent++) await bus.jetstream.publish("krill.outbound.a", Buffer.alloc(MB - 1000));

    await publishInbound(bus.nats, "a", "{}");
    expect((await bus.state("KRILL_OUTBOUND")).first_seq).toBeGreaterThan(1);
    expect(await checkStreams(await bus.manager(), 1)).toEqual([]);
  });

  it("streams that were made by hand are checked", async () => {
    const bus = await openBus(`127.0.0.1:${await startNats()}`);
    const manager = await bus.manager();
    const check = async (config: object) => {
      await manager.streams.add({ name: "KRILL_INBOUND", subjects: ["krill.inbound.>"], ...config } as StreamConfig);
      return checkStreams(manager, 3).finally(() => manager.streams.delete("KRILL_INBOUND"));
    };

    await expect(check({})).rejects.toThrow('needs "workqueue"');
    await expect(check({ retention: "workqueue", subjects: ["other"] })).rejects.toThrow("does not take");
    expect((await check({ retention: "workqueue", max_bytes: MB })).join()).toMatch(/may drop.*1 of the 3 replicas/);
  });

  it("a publish that a busy stream drops is sent again", async () => {
    const { nats } = await openBus(`127.0.0.1:${await startNats()}`);
    // What NATS 2.11 answers while its ingest queue is full.
    const busy = {
      error: { code: 429, err_code: 10167, description: "too many requests" },
      stream: "KRILL_INBOUND",
      seq: 0,
    };
    const answers = [busy, busy, { stream: "KRILL_INBOUND", seq: 1 }];
    nats.subscribe("krill.inbound.a", {
      callback: (_, message) => void message.respond(JSON.stringify(answers.shift())),
    });

    await publishInbound(nats, "a", "{}");

    expect(answers).toEqual([]);
  });

  it("an ingress that may not acknowledge is not ready, and doctor says why", async () => {
    const users = '[{ user: a, password: pw, permissions { publish: ["krill.>", "$JS.API.>", "_INBOX.>"] } }]';
    const urls = { nats: `nats://a:pw@127.0.0.1:${await startNats(`authorization { users: ${users} }`)}` };
    const stack = await ownStack({ urls, services: { ...TWO_SERVICES, "turn-worker": 0 } });

    const ready = await fetch(`${stack.running("ingress")[0].url}/readyz`);
    const { stdout, code } = await stack.run(["doctor", "--no-model"]);

    expect(await ready.json()).toEqual({ status: "not_ready", waiting_for: ["inbound"] });
    expect([code, stdout]).toEqual([1, expect.stringContaining("publish on $JS.ACK.>")]);
  });
});
