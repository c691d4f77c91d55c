import { createDecipheriv, createHash, createHmac, hkdfSync } from "node:crypto";
import { readFileSync, realpathSync } from "node:fs";
import { isAbsolute, relative, resolve, sep } from "node:path";
import { unescape as unescapeUrl } from "node:querystring";
import { decodeText, errorText, isObject } from "#core/protocol";
import { type Env, expandHome, readVariable } from "./environment.ts";
import { splitModel } from "./providers.ts";
import type { Config } from "./schema.ts";
import { SEARCH_ENGINES } from "./tools-section.ts";
import { getPath, type Tree } from "./tree.ts";

/** Reads `file://` and `enc://` secrets, and remembers the files involved so that sandboxes can hide them. */
export class SecretReader {
  readonly files = new Set<string>();
  readonly #dir: string;
  readonly #env: Env;

  constructor(configDir: string, env: Env) {
    this.#dir = configDir;
    this.#env = env;
  }

  read(secret: string): string {
    if (secret.startsWith("file://")) return this.#readFile(secret.slice("file://".length).trim());
    if (secret.startsWith("enc://")) return this.#decrypt(Buffer.from(secret.slice("enc://".length), "base64"));
    return secret;
  }

  #readFile(name: string): string {
    const path = realpathSync(resolve(this.#dir, name));
    const inside = relative(realpathSync(this.#dir), path);
    if (inside.split(sep)[0] === ".." || isAbsolute(inside)) {
      throw new Error(`file://${name} is outside ${this.#dir}. Move the file there.`);
    }
    this.files.add(path);
    const secret = decodeText(readFileSync(path)).trim();
    if (!secret) throw new Error(`${path} is empty. Put the key in it.`);
    return secret;
  }

  #decrypt(sealed: Buffer): string {
    const passphrase = readVariable(this.#env, "KEY_PASSPHRASE")?.value;
    const keyPath = readVariable(this.#env, "SSH_KEY_PATH")?.value ?? "~/.ssh/picoclaw_ed25519.key";
    const keyFile = resolve(expandHome(keyPath, this.#env));
    this.files.add(keyFile);
    if (!passphrase) throw new Error("it is encrypted. Set KRILL_KEY_PASSPHRASE.");

    const fileHash = createHash("sha256").update(readFileSync(keyFile)).digest();
    const material = createHmac("sha256", fileHash).update(passphrase).digest();
    try {
      const key = hkdfSync("sha256", material, sealed.subarray(0, 16), "picoclaw-credential-v1", 32);
      const decipher = createDecipheriv("aes-256-gcm", Buffer.from(key), sealed.subarray(16, 28), {
        authTagLength: 16,
      });
      decipher.setAuthTag(sealed.subarray(-16));
      return Buffer.concat([decipher.update(sealed.subarray(28, -16)), decipher.final()]).toString();
    } catch (cause) {
      throw new Error(`it does not decrypt. Check KRILL_KEY_PASSPHRASE and the key file ${keyFile}.`, { cause });
    }
  }
}

/** Gives each model its keys: those of `.security.yml` if it has any, read and decrypted. Returns warnings. */
export function applyModelKeys(config: Config, security: Tree, reader: SecretReader): string[] {
  const warnings: string[] = [];
  const counts = new Map<string, number>();
  for (const entry of config.model_list) {
    const name = entry.model_name;
    const position = counts.get(name) ?? 0;
    counts.set(name, position + 1);

    const stored = getPath(security, ["model_list", `${name}:${position}`]) ?? getPath(security, ["model_list", name]);
    const storedKeys = isObject(stored) ? strings([stored.api_key, stored.api_keys]) : [];
    const faults: string[] = [];
    entry.api_keys = (storedKeys.length > 0 ? storedKeys : strings(entry.api_keys)).flatMap((key) => {
      try {
        return reader.read(key);
      } catch (error) {
        faults.push(errorText(error));
        return [];
      }
    });
    if (faults[0]) warnings.push(`The model "${name}" has a key that cannot be read: ${faults[0]}`);
    if (faults[0] && entry.api_keys.length === 0) entry.secretFault = faults[0];
  }
  return warnings;
}

/** The same for the search back ends, and for the clients that log in to MCP servers. */
export function applyToolKeys({ tools }: Config, security: Tree, reader: SecretReader): string[] {
  const warnings: string[] = [];
  const read = (owner: string, key: string): string[] => {
    try {
      return [reader.read(key)];
    } catch (error) {
      warnings.push(`tools.${owner} has a key that cannot be read: ${errorText(error)}`);
      return [];
    }
  };
  for (const name of SEARCH_ENGINES.filter((one) => tools.web[one].enabled)) {
    const [stored = [], own = []] = [Object(getPath(security, ["web", name])), tools.web[name]].map(
      ({ api_key, api_keys }) => strings([api_key, api_keys]),
    );
    tools.web[name].api_keys = (stored.length > 0 ? stored : own).flatMap((key) => read(`web.${name}`, key));
  }
  for (const [name, { oauth }] of Object.entries(tools.mcp.servers)) {
    oauth.client_secret = read(`mcp.servers.${name}`, oauth.client_secret)[0] ?? "";
  }
  return warnings;
}

export function strings(values: unknown[]): string[] {
  const trimmed = values.flat().map((value) => (typeof value === "string" ? value.trim() : ""));
  return trimmed.filter((value) => value && !/^\[?NOT_HERE\]?$/.test(value));
}

const SECRET_NAME =
  /(key|token|secret|credential)s?($|[^a-z])|passw|passphrase|authorization|cookie|(^|_)(auth|pat|pass)$/i;
const PLAIN_HEADER = /^(accept.*|content-type|user-agent|mcp-protocol-version)$/i;

/** Every value that must not reach a model or a log. */
export function collectSecrets(config: Config, security: Tree, reader: SecretReader, env: Env): string[] {
  const found: string[] = [];
  const add = (secret: string): void => {
    found.push(secret, secret.replace(/^(bearer|basic|token) +/i, ""));
    try {
      found.push(reader.read(secret));
    } catch {
      // Krill does not use this secret, and what it cannot read it cannot leak.
    }
  };
  const search = (value: unknown, name: string): void => {
    if (Array.isArray(value)) for (const item of value) search(item, name);
    else if (isObject(value)) for (const [key, item] of Object.entries(value)) search(item, key);
    else if (typeof value !== "string") return;
    else if (SECRET_NAME.test(name) && !/_(path|file|url|dir)$/i.test(name)) add(value.trim());
    else found.push(...urlPasswords(value));
  };

  const servers = Object.values(config.tools.mcp.servers);
  search([security, config.channel_list, config.voice, config.tools.web, config.tools.skills], "");
  search([servers, Object.values(config.hooks.processes), Object.values(config.hooks.builtins)], "");
  for (const { api_keys, custom_headers, api_base, proxy } of config.model_list) {
    search({ api_keys, custom_headers, api_base, proxy }, "");
  }
  for (const [header, value] of servers.flatMap(({ headers }) => Object.entries(headers))) {
    if (!PLAIN_HEADER.test(header)) add(value);
  }
  const { KRILL_API_TOKEN, OPENAI_API_KEY, KRILL_KEY_PASSPHRASE, PICOCLAW_KEY_PASSPHRASE } = env;
  search({ KRILL_API_TOKEN, OPENAI_API_KEY, KRILL_KEY_PASSPHRASE, PICOCLAW_KEY_PASSPHRASE }, "");
  search([env.KRILL_JWT_SECRET, env.ANTHROPIC_API_KEY, env.GEMINI_API_KEY, env.AWS_BEARER_TOKEN_BEDROCK], "key");
  // Unless they pay for a model or open the archive, AWS's keys are there for the tools to use.
  const signs = config.model_list.some(
    ({ model, provider, api_keys }) => splitModel(model, provider).provider.name === "bedrock" && api_keys.length === 0,
  );
  if (signs || env.KRILL_STORAGE_URL?.trim()) search([env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN], "key");
  for (const [name, value] of Object.entries(env)) if (/^(KRILL|PICOCLAW)_CHANNELS_/.test(name)) search(value, name);
  search([env.KRILL_REDIS_URL, env.KRILL_NATS_URL, env.OPENAI_BASE_URL], "");
  return [...new Set(found)].filter((secret) => Buffer.byteLength(secret) > 3 && !secret.startsWith("file://"));
}

/** The passwords of the URLs in `text`, as written and decoded. In a NATS URL a lone user name is a token. */
function urlPasswords(text: string): string[] {
  return [...text.matchAll(/(\w+):\/\/([^\s/@:]*)(?::([^\s/,]*))?@/g)].flatMap(([, scheme, user, password]) => {
    const secret = password ?? (scheme === "nats" || scheme === "tls" ? user : undefined);
    return secret ? [secret, unescapeUrl(secret)] : [];
  });
}
