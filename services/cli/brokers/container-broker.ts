import { GenericContainer, getContainerRuntimeClient, Wait } from "testcontainers";
import {
  type Broker,
  type BrokerKind,
  type BrokerOptions,
  freePort,
  READY_LINE,
  urlOf,
  writeSettings,
} from "./broker.ts";

const IMAGES = { redis: "redis:7.4", nats: "nats:2.12-alpine" };
const INNER_PORTS = { redis: 6379, nats: 4222 };
const INNER_DIR = "/krill";

/** Testcontainers publishes ports on every interface. */
class LoopbackContainer extends GenericContainer {
  publishOnLoopback(inner: number, outer: number): this {
    this.withExposedPorts({ container: inner, host: outer });
    this.hostConfig.PortBindings = { [`${inner}/tcp`]: [{ HostIp: "127.0.0.1", HostPort: String(outer) }] };
    return this;
  }
}

export function hasDocker(): Promise<boolean> {
  return getContainerRuntimeClient().then(
    () => true,
    () => false,
  );
}

export async function startContainer(kind: BrokerKind, options: BrokerOptions): Promise<Broker> {
  const { dir, password, port = await freePort() } = options;
  const listen = { host: "0.0.0.0", port: INNER_PORTS[kind], dir: INNER_DIR };
  await writeSettings(kind, listen, options);

  const file = `${INNER_DIR}/${kind}.conf`;
  const container = await new LoopbackContainer(IMAGES[kind])
    .publishOnLoopback(listen.port, port)
    .withBindMounts([{ source: dir, target: INNER_DIR }])
    // The data stays the user's own. The images' entry points would hand it to another user.
    .withUser(`${process.getuid?.() ?? 0}:${process.getgid?.() ?? 0}`)
    .withEntrypoint(kind === "redis" ? ["redis-server", file] : ["nats-server", "-c", file])
    .withWaitStrategy(Wait.forLogMessage(READY_LINE[kind]))
    .start();

  const end = async (timeout: number): Promise<void> => void (await container.stop({ timeout }));
  return { url: urlOf(kind, port, password), port, stop: () => end(10_000), kill: () => end(0) };
}
