import { isIP } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { checkServerIdentity, type PeerCertificate } from "node:tls";
import {
  type Authenticator,
  type ConnectionOptions,
  connect,
  credsAuthenticator,
  ErrorCode,
  Events,
  type NatsConnection,
  nkeyAuthenticator,
} from "nats";
import { readNamedFile, readTlsFiles } from "#core/credentials";
import { errorCode, errorText, KrillError } from "#core/protocol";
import type { Logger } from "#infra/telemetry";

export const natsUrl = (): string => process.env.KRILL_NATS_URL?.trim() || "nats://127.0.0.1:4222";

/** `nats://user:password@host:4222`, `nats://token@host` or `tls://…`; several are separated by commas. */
export function natsOptions(url: string): ConnectionOptions {
  const servers = url.split(",").map((part) => {
    const server = part.includes("://") ? part.trim() : `nats://${part.trim()}`;
    if (URL.canParse(server)) return new URL(server);
    throw new KrillError(
      "invalid_url",
      "KRILL_NATS_URL is not a NATS URL. Write it as nats://user:password@host:4222.",
    );
  });
  const files = readTlsFiles(process.env, "KRILL_NATS_TLS");
  const handshakeFirst = servers.some(({ searchParams }) => searchParams.has("handshake_first"));
  const usesTls =
    handshakeFirst || Object.keys(files).length > 0 || servers.some(({ protocol }) => protocol === "tls:");
  const login = servers.find((server) => server.username);
  const user = decodeURIComponent(login?.username ?? "");
  const pass = decodeURIComponent(login?.password ?? "");
  return {
    servers: servers.map((server) => server.host),
    ...(pass ? { user, pass } : user ? { token: user } : {}),
    ...(usesTls && { tls: { ...files, handshakeFirst, ...tlsOptions(servers) } }),
    authenticator: readCredentials(),
    maxReconnectAttempts: -1,
    reconnectTimeWait: 250,
    ignoreAuthErrorAbort: true,
    pingInterval: 5000,
    noAsyncTraces: true,
  };
}

/** KRILL_NATS_CREDS names a `.creds` file, which holds a JWT and a seed, or a file with only a user's nkey seed. */
function readCredentials(): Authenticator | undefined {
  const text = readNamedFile(process.env, "KRILL_NATS_CREDS");
  if (text === undefined) return undefined;
  const seed = /^\s*(SU[A-Z2-7]{56})\s*$/m.exec(text)?.[1];
  try {
    const authenticator = /USER JWT/.test(text)
      ? credsAuthenticator(Buffer.from(`${text}\n`))
      : nkeyAuthenticator(Buffer.from(seed ?? "none"));
    authenticator("nonce");
    return authenticator;
  } catch {
    const remedy = "Give a .creds file, or a file with a user's seed, which begins with SU.";
    throw new KrillError("invalid_config", `KRILL_NATS_CREDS names a file that holds no NATS credentials. ${remedy}`);
  }
}

/** The client library checks the certificate of a server named by address against "localhost". */
function tlsOptions(servers: URL[]): object {
  const addresses = servers.map(({ hostname }) => hostname.replace(/^\[|\]$/g, ""));
  if (!addresses.every(isIP)) return {};
  return {
    checkServerIdentity(_name: string, certificate: PeerCertificate): Error | undefined {
      const faults = addresses.map((address) => checkServerIdentity(address, certificate));
      return faults.every(Boolean) ? faults[0] : undefined;
    },
  };
}

export interface NatsConnectOptions {
  name: string;
  log: Logger;
  /** False: fail at the first error, as a command-line tool should. */
  wait?: boolean;
}

/** Resolves once NATS answers, saying meanwhile what it is waiting for. The connection then reconnects without limit. */
export async function connectNats(
  url: string,
  { name, log, wait = true }: NatsConnectOptions,
): Promise<NatsConnection> {
  const options = { ...natsOptions(url), name, timeout: 5000 };
  const address = String(options.servers);
  for (let reported = ""; ; await sleep(250)) {
    try {
      const nats = await connect(options);
      void logStatus(nats, log);
      return nats;
    } catch (error) {
      const cause = errorText(error);
      const refused = errorCode(error) === ErrorCode.AuthorizationViolation;
      if (refused || !wait) {
        const remedy = refused
          ? "Check the user and password in KRILL_NATS_URL, or the file in KRILL_NATS_CREDS."
          : "Start it, or set KRILL_NATS_URL.";
        throw new KrillError("nats_unavailable", `Cannot use NATS at ${address}: ${cause}. ${remedy}`);
      }
      if (cause !== reported) log.warn({ url: address, cause }, "waiting for NATS");
      reported = cause;
    }
  }
}

async function logStatus(nats: NatsConnection, log: Logger): Promise<void> {
  for await (const { type, data, permissionContext } of nats.status()) {
    if (type === Events.Disconnect) log.warn({ url: data }, "waiting for NATS");
    if (type === Events.Reconnect) log.info({ url: data }, "reconnected to NATS");
    if (type === Events.Error) log.error({ cause: data, ...permissionContext }, "NATS refused an operation");
  }
}
