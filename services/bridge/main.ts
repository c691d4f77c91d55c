// Connects the enabled entries of `channel_list` to Krill. It uses NATS through the public client, and never Redis.
import { setTimeout as sleep } from "node:timers/promises";
import { type Client, connect } from "#client";
import { createRedactor, loadConfig } from "#core/config";
import { errorCode, errorText, KrillError } from "#core/protocol";
import { createLogger } from "#infra/telemetry";
import { HttpPort, listFlags, shutdownSignal } from "#runtime/process";
import { Bridge } from "./bridge.ts";

let log = createLogger("bridge");
const signalled = shutdownSignal();

async function connectWhenUp(channel: string): Promise<Client> {
  for (let tries = 0; ; tries++) {
    try {
      return await connect({ channel });
    } catch (error) {
      if (errorCode(error) !== "nats_unavailable") throw error;
      if (tries % 30 === 0) log.warn(errorText(error));
      await sleep(1000);
    }
  }
}

try {
  const { config, channels, secrets, warnings } = await loadConfig();
  log = createLogger("bridge", { level: config.gateway.log_level, redact: createRedactor(secrets) });
  for (const warning of warnings) log.warn(warning);
  const names = listFlags("channels").channels;
  const unknown = names?.find((name) => !channels.some((channel) => channel.name === name));
  if (unknown !== undefined) {
    throw new KrillError("invalid_flag", `--channels: no usable channel is named "${unknown}". Run \`krill doctor\`.`);
  }
  const served = channels.filter(({ name }) => names?.includes(name) ?? true);

  const http = await HttpPort.open(process.env, undefined, log);
  const clients = await Promise.race([Promise.all(served.map(({ name }) => connectWhenUp(name))), signalled]);
  if (!clients) process.exit(0);
  const bridges = served.map(
    (channel, index) => new Bridge(channel, config, clients[index] as Client, log.child({ channel: channel.name })),
  );
  if (http) http.obstacles = () => bridges.flatMap(({ isFailing, channel }) => (isFailing ? channel.name : []));
  const stopping = new AbortController();
  const running = Promise.all(bridges.map((bridge) => bridge.run(stopping.signal)));
  // Supervisors wait for this line, so no log level hides it.
  log.child({}, { level: "info" }).info({ url: http?.url, channels: served.map(({ name }) => name) }, "ready");

  // With no channel it waits all the same, so that Compose and Kubernetes can always list it.
  setInterval(() => {}, 2 ** 30);
  await Promise.race([signalled, running.then(() => signalled)]);
  stopping.abort();
  await Promise.race([running, sleep(config.krill.drain_timeout_sec * 1000)]);
  log.info("stopped");
  process.exit(0);
} catch (error) {
  log.fatal(error instanceof KrillError ? { code: error.code } : { err: error }, errorText(error));
  process.exit(1);
}
