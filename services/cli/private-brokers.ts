import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { resolveHome, type Settings } from "#core/config";
import { errorCode, KrillError } from "#core/protocol";
import { type Broker, type BrokerKind, isListening } from "./brokers/broker.ts";
import { startBroker } from "./brokers/start.ts";

const VARIABLES = { redis: "KRILL_REDIS_URL", nats: "KRILL_NATS_URL" } as const;

/** Left in the home by `krill up`, so that other commands find its brokers and no second one opens their data. */
const Running = z.object({ pid: z.number(), urls: z.record(z.string(), z.string()) });
type Running = z.infer<typeof Running>;

const recordPath = (home: string): string => join(home, "brokers", "running.json");

export function hasUrl(kind: BrokerKind): boolean {
  return Boolean(process.env[VARIABLES[kind]]?.trim());
}

/** Whether `krill up` has run a private broker in this home, and no URL names another. */
export function isDormant(home: string, kind: BrokerKind): boolean {
  return !hasUrl(kind) && existsSync(join(home, "brokers", kind));
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return errorCode(error) === "EPERM";
  }
}

async function readRunning(home: string): Promise<Running | undefined> {
  const running = await readFile(recordPath(home), "utf8")
    .then((text) => Running.parse(JSON.parse(text)))
    .catch(() => undefined);
  if (!running || running.pid === process.pid || !isAlive(running.pid)) return undefined;
  // After a reboot the pid may be another process's.
  const listening = await Promise.all(Object.values(running.urls).map((url) => isListening(Number(new URL(url).port))));
  return listening.every(Boolean) ? running : undefined;
}

/** Points this process at the brokers of a `krill up` that runs in the same home, unless URLs are set. */
export async function adoptRunningBrokers(): Promise<boolean> {
  const { urls = {} } = (await readRunning(resolveHome(process.env))) ?? {};
  const unset = Object.entries(urls).filter(([variable]) => !process.env[variable]?.trim());
  Object.assign(process.env, Object.fromEntries(unset));
  return unset.length > 0;
}

/** Starts a broker for each URL that is not set, and sets it. Returns the function that stops them. */
export async function startPrivateBrokers(
  { home, config }: Settings,
  say: (line: string) => void,
  wanted: BrokerKind[] = ["redis", "nats"],
): Promise<() => Promise<void>> {
  const kinds = wanted.filter((kind) => !hasUrl(kind));
  if (kinds.length === 0) return async () => {};
  await claim(home);

  const brokers: Broker[] = [];
  const stop = async (): Promise<void> => {
    await Promise.all(brokers.map((broker) => broker.stop()));
    await rm(recordPath(home), { force: true });
  };
  try {
    const urls: Running["urls"] = {};
    for (const kind of kinds) {
      // NATS is left open for integrations to try, unless sandboxed commands, which can reach loopback, must be kept out.
      const password = kind === "redis" || config.isolation.enabled ? randomBytes(16).toString("hex") : undefined;
      const broker = await startBroker(kind, { dir: join(home, "brokers", kind), password }, say);
      brokers.push(broker);
      urls[VARIABLES[kind]] = broker.url;
    }
    Object.assign(process.env, urls);
    await writeFile(recordPath(home), JSON.stringify({ pid: process.pid, urls }));
    return stop;
  } catch (error) {
    await stop();
    throw error;
  }
}

async function claim(home: string): Promise<void> {
  await mkdir(join(home, "brokers"), { recursive: true, mode: 0o700 });
  const take = (): Promise<void> =>
    writeFile(recordPath(home), JSON.stringify({ pid: process.pid, urls: {} }), { flag: "wx", mode: 0o600 });
  await take().catch(async (error) => {
    if (errorCode(error) !== "EEXIST") throw error;
    const other = await readRunning(home);
    if (other)
      throw new KrillError(
        "already_running",
        `krill up is already starting in ${home} (pid ${other.pid}). Wait for it, or set another KRILL_HOME.`,
      );
    await rm(recordPath(home), { force: true });
    await take();
  });
}
