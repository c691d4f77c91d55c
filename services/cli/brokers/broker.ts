import { once } from "node:events";
import { mkdir, writeFile } from "node:fs/promises";
import { type AddressInfo, connect, createServer } from "node:net";
import { join } from "node:path";

export type BrokerKind = "redis" | "nats";

export interface BrokerOptions {
  /** Holds its settings and its data. */
  dir: string;
  password?: string;
  /** Default: a free one. */
  port?: number;
  /** More lines for its settings file, which win over Krill's. */
  settings?: string;
}

/** A Redis or NATS server of our own, listening on loopback. */
export interface Broker {
  url: string;
  port: number;
  /** Absent for one in Docker. */
  pid?: number;
  stop(): Promise<void>;
  /** Ends it as a crash would. */
  kill(): Promise<void>;
}

/** Writes the settings file, for a server that sees its folder as `listen.dir`, and returns its path. */
export async function writeSettings(
  kind: BrokerKind,
  listen: { host: string; port: number; dir: string },
  options: BrokerOptions,
): Promise<string> {
  const { host, port } = listen;
  const { password, settings = "" } = options;
  const dir = JSON.stringify(listen.dir);
  const lines =
    kind === "redis"
      ? [
          `bind ${host}`,
          `port ${port}`,
          `dir ${dir}`,
          "protected-mode no",
          'save ""',
          "appendonly yes",
          "appendfsync always",
          "maxmemory 1gb",
          "maxmemory-policy noeviction",
          password ? `requirepass ${password}` : "",
        ]
      : [
          `listen: "${host}:${port}"`,
          `jetstream { store_dir: ${dir} }`,
          "max_payload: 32MB",
          password ? `authorization { user: krill, password: "${password}" }` : "",
        ];
  const file = join(options.dir, `${kind}.conf`);
  await mkdir(options.dir, { recursive: true, mode: 0o700 });
  await writeFile(file, `${[...lines, settings].join("\n")}\n`, { mode: 0o600 });
  return file;
}

export function urlOf(kind: BrokerKind, port: number, password?: string): string {
  const login = password ? `${kind === "nats" ? "krill" : ""}:${password}@` : "";
  return `${kind}://${login}127.0.0.1:${port}`;
}

export const READY_LINE: Record<BrokerKind, RegExp> = {
  redis: /Ready to accept connections/i,
  nats: /Server is ready/,
};

export async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

export async function isListening(port: number): Promise<boolean> {
  const socket = connect(port, "127.0.0.1");
  try {
    await once(socket, "connect");
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}
