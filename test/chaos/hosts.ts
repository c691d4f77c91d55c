// Several hosts on one Linux machine: network namespaces on a bridge, each with a name and a home of its own.
// The brokers, the bucket and the model stay on the loopback of the suite, which has a namespace of its own too.
import { execFile, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import type { KrillProcess, ServiceName } from "../support/processes.ts";
import type { Stack } from "../support/stack.ts";

/** The hosts reach the suite's loopback at this address. */
const BRIDGE = "10.77.0.1";
const WORKERS: ServiceName[] = ["ingress", "turn-worker", "subturn"];
const LAYOUT: ServiceName[][] = [WORKERS, WORKERS, ["tool-executor"], ["tool-executor"]];

const RULES = `
table ip chaos {
  set cut { type ipv4_addr . inet_service; }
  chain to_loopback { type nat hook prerouting priority dstnat; ip daddr ${BRIDGE} dnat to 127.0.0.1; }
  chain from_hosts { type filter hook input priority filter; ip saddr . tcp dport @cut drop; }
  chain to_hosts { type filter hook output priority filter; ip daddr . tcp sport @cut drop; }
}`;

export interface Host {
  address: string;
  services: ServiceName[];
  /** The command that runs another on this host. */
  enter: string[];
}

const run = (...[program, ...args]: string[]) => promisify(execFile)(program, args);
const sh = (script: string, ...before: string[]) => run(...before, "sh", "-ec", script);

export const fromHosts = (url: string) => url.replace("127.0.0.1", BRIDGE);

/** Runs this program again in a new network namespace, so that the machine's own network is never touched. */
export function enterOwnNetwork(runner: string) {
  if (process.env.CHAOS_OWN_NETWORK) return;
  const missing = ["unshare", "nsenter", "ip", "nft"].filter((program) => spawnSync(program, ["-V"]).error);
  if (missing.length > 0 || process.getuid?.() !== 0) {
    console.error("--hosts needs Linux, root, and Debian's util-linux, iproute2 and nftables.");
    process.exit(2);
  }
  const command = [process.execPath, process.argv[1], runner, ...process.argv.slice(2)];
  const { status } = spawnSync("unshare", ["--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", ...command], {
    stdio: "inherit",
    env: { ...process.env, CHAOS_OWN_NETWORK: "1" },
  });
  process.exit(status ?? 1);
}

export async function startHosts(stack: Stack) {
  if (!process.env.CHAOS_OWN_NETWORK) throw new Error("Call enterOwnNetwork first.");
  await sh(`ip link add hosts type bridge; ip address add ${BRIDGE}/24 dev hosts; ip link set hosts up`);
  writeFileSync("/proc/sys/net/ipv4/conf/hosts/route_localnet", "1");
  await run("nft", RULES);

  // Each host sees a folder of its own at this path.
  const home = join(stack.home, "home");
  mkdirSync(home);

  const hosts: Host[] = [];
  for (const [index, services] of LAYOUT.entries()) {
    const [name, address] = [`host${index + 1}`, `10.77.0.${index + 11}`];
    // It keeps the namespaces open, and ends when this process closes its input.
    const holder = spawn("unshare", ["--net", "--uts", "--mount", "sh", "-c", `hostname ${name}; echo; read -r _`]);
    await once(holder.stdout, "data");
    const enter = ["nsenter", "--net", "--uts", "--mount", `--target=${holder.pid}`];
    await sh(`ip link add ${name} type veth peer name eth0 netns ${holder.pid}; ip link set ${name} master hosts up`);
    await sh(`ip link set lo up; ip address add ${address}/24 dev eth0; ip link set eth0 up`, ...enter);

    const disk = join(stack.home, name);
    mkdirSync(disk);
    if (services.includes("tool-executor")) symlinkSync(stack.workspace, join(disk, "workspace"));
    await run(...enter, "mount", "--bind", disk, home);
    hosts.push({ address, services, enter });
  }

  const servicesOn = (host: Host): KrillProcess[] =>
    stack.processes.filter(({ alive, through }) => alive && through === host.enter);

  stack.place = (name) => {
    const copies = (host: Host) => servicesOn(host).filter((service) => service.name === name).length;
    const [host] = hosts.filter(({ services }) => services.includes(name)).sort((a, b) => copies(a) - copies(b));
    return { through: host.enter, env: { KRILL_HOME: home, KRILL_CONFIG: join(stack.home, "config.json") } };
  };

  /** Drops every packet between the hosts and the servers at `urls`, both ways and without a word, for `during`. */
  async function partition(from: Host[], urls: string[], during: () => Promise<unknown>) {
    const pairs = from.flatMap(({ address }) => urls.map((url) => `${address} . ${new URL(url).port}`));
    await run("nft", `add element ip chaos cut { ${pairs} }`);
    await during();
    await run("nft", `delete element ip chaos cut { ${pairs} }`);
  }

  return { hosts, servicesOn, partition };
}

export type Network = Awaited<ReturnType<typeof startHosts>>;
