// Replicated brokers on loopback, ended and deleted when the test that asked for them ends.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { freePorts } from "../support/ports.ts";
import { RedisCluster, redisSettings } from "../support/redis-cluster.ts";
import { Server } from "../support/servers.ts";
import { until } from "../support/wait.ts";

export const PASSWORD = "p@ss/w:rd";

export function scratch() {
  const root = mkdtempSync(join(tmpdir(), "krill-"));
  onTestFinished(() => rmSync(root, { recursive: true, force: true, maxRetries: 3 }));
  return root;
}

export function startAll(servers: Server[]) {
  onTestFinished(async () => void (await Promise.all(servers.map((server) => server.kill()))));
  return Promise.all(servers.map((server) => server.start()));
}

const addresses = (servers: Server[]) => servers.map(({ port }) => `127.0.0.1:${port}`);

export async function redisCluster() {
  const cluster = await RedisCluster.start(scratch(), { replicas: true, nodeTimeoutMs: 2000 });
  onTestFinished(() => cluster.kill());
  return cluster;
}

export async function natsCluster() {
  const root = scratch();
  const ports = await freePorts(6);
  const routePorts = ports.splice(3);
  const routes = routePorts.map((port) => `"nats://127.0.0.1:${port}"`);
  const settingsOf = (index: number) => `
    server_name: node${index}
    listen: "127.0.0.1:${ports[index]}"
    jetstream { store_dir: data }
    cluster { name: krill, listen: "127.0.0.1:${routePorts[index]}", routes: [${routes}] }`;
  const nodes = await startAll(ports.map((port, index) => new Server("nats", root, port, settingsOf(index))));
  return { nodes, url: String(addresses(nodes).map((address) => `nats://${address}`)) };
}

/** A master, a replica and three sentinels, all behind one password. */
export async function redisSentinels() {
  const root = scratch();
  const [masterPort, replicaPort, ...sentinelPorts] = await freePorts(5);
  const auth = [`requirepass ${PASSWORD}`, `masterauth ${PASSWORD}`];
  const [master, replica] = await startAll([
    new Server("redis", root, masterPort, redisSettings(masterPort, ...auth)),
    new Server("redis", root, replicaPort, redisSettings(replicaPort, ...auth, `replicaof 127.0.0.1 ${masterPort}`)),
  ]);
  await replica.logged("Finished with success");

  const settingsOf = (port: number) => `
    bind 127.0.0.1
    port ${port}
    requirepass ${PASSWORD}
    sentinel monitor krill 127.0.0.1 ${masterPort} 2
    sentinel auth-pass krill ${PASSWORD}
    sentinel down-after-milliseconds krill 2000
    sentinel failover-timeout krill 3000`;
  const sentinels = await startAll(
    sentinelPorts.map((port) => new Server("redis", root, port, settingsOf(port), { args: ["--sentinel"] })),
  );
  const knowsAll = ({ output }: Server) => output.includes("+slave") && output.split("+sentinel ").length > 2;
  await until("the sentinels to find each other", () => sentinels.every(knowsAll));
  return { master, replica, url: `redis+sentinel://:${encodeURIComponent(PASSWORD)}@${addresses(sentinels)}/krill` };
}

/** A Redis and a NATS that speak only TLS, with a certificate that nobody trusts unless told to. */
export async function tlsBrokers() {
  const root = scratch();
  const [certificate, key] = [join(root, "cert.pem"), join(root, "key.pem")];
  const subject = ["-subj", "/CN=krill-test", "-addext", "subjectAltName=IP:127.0.0.1"];
  const request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "1", ...subject];
  execFileSync("openssl", [...request, "-keyout", key, "-out", certificate], { stdio: "ignore" });

  const [redisPort, natsPort] = await freePorts(2);
  const redis = [`tls-port ${redisPort}`, `tls-cert-file ${certificate}`, `tls-key-file ${key}`, "tls-auth-clients no"];
  const users = ["user default off", `user krill on >${PASSWORD} ~krill:* +@all`];
  const nats = `
    listen: "127.0.0.1:${natsPort}"
    jetstream { store_dir: data }
    tls { cert_file: "${certificate}", key_file: "${key}" }
    authorization { user: krill, password: "${PASSWORD}" }`;
  await startAll([
    new Server("redis", root, redisPort, redisSettings(0, ...redis, ...users)),
    new Server("nats", root, natsPort, nats),
  ]);
  const urls = (password: string) => ({
    KRILL_REDIS_URL: `rediss://krill:${encodeURIComponent(password)}@127.0.0.1:${redisPort}`,
    KRILL_NATS_URL: `tls://krill:${encodeURIComponent(password)}@127.0.0.1:${natsPort}`,
  });
  return { root, certificate, urls };
}
