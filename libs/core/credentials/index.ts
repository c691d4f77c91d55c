// The files that let Krill log in to its brokers, each named by a variable.
import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { errorCode, errorText, KrillError } from "#core/protocol";

type Variables = Record<string, string | undefined>;

/** Tools must not read these. */
export function brokerSecretFiles(env: Variables): string[] {
  const paths = [env.KRILL_NATS_CREDS, env.KRILL_NATS_TLS_KEY, env.KRILL_REDIS_TLS_KEY];
  return paths.flatMap((path) => (path?.trim() ? resolve(path.trim()) : []));
}

/** Undefined if the variable is not set. */
export function readNamedFile(env: Variables, variable: string): string | undefined {
  const path = env[variable]?.trim();
  if (!path) return undefined;
  try {
    const bytes = readFileSync(path);
    const encoding = bytes[0] === 0xff && bytes[1] === 0xfe ? "utf-16le" : "utf-8";
    return new TextDecoder(encoding).decode(bytes).replaceAll("\r\n", "\n");
  } catch (error) {
    throw new KrillError("invalid_config", `${variable} must be the path of a readable file: ${errorCode(error)}.`);
  }
}

export interface TlsFiles {
  ca?: string;
  cert?: string;
  key?: string;
}

export function readTlsFiles(env: Variables, prefix: "KRILL_REDIS_TLS" | "KRILL_NATS_TLS"): TlsFiles {
  const [ca, cert, key] = ["CA", "CERT", "KEY"].map((part) => readNamedFile(env, `${prefix}_${part}`));
  if (!cert !== !key) throw new KrillError("invalid_config", `Set both ${prefix}_CERT and ${prefix}_KEY, or neither.`);
  const files = { ...(ca && { ca }), ...(cert && { cert, key }) };
  try {
    if (cert && key && !new X509Certificate(cert).checkPrivateKey(createPrivateKey(key)))
      throw new Error("they are not a pair");
  } catch (error) {
    const remedy = "Give a PEM certificate and its key, with no passphrase.";
    throw new KrillError(
      "invalid_config",
      `${prefix}_CERT and ${prefix}_KEY cannot be used: ${errorText(error)}. ${remedy}`,
    );
  }
  return files;
}
