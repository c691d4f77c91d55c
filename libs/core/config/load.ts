import { dirname, join, resolve } from "node:path";
import type { z } from "zod";
import { brokerSecretFiles } from "#core/credentials";
import { isObject, KrillError, keyPath } from "#core/protocol";
import { applyAudience } from "./audience.ts";
import { type ChannelConfig, readChannels } from "./channels.ts";
import { type Document, parseJson, parseYaml, readText } from "./documents.ts";
import { applyOverrides, type Env, expandHome, readVariable, resolveHome } from "./environment.ts";
import { foldCase } from "./fields.ts";
import { applyModelVariables } from "./model-variables.ts";
import { deriveLimits, type Places, resolvePaths } from "./normalize.ts";
import { CONFIG_VERSION, type Config, ConfigFile, configJsonSchema } from "./schema.ts";
import { applyModelKeys, applyToolKeys, collectSecrets, SecretReader } from "./secrets.ts";
import { securityFileWarnings } from "./security-file.ts";
import { getPath, setPath, type Tree } from "./tree.ts";
import { upgrade } from "./upgrade.ts";
import { ineffectiveSettings, unknownKeys } from "./warnings.ts";

const LOG_LEVEL = ["gateway", "log_level"];

export interface Settings {
  config: Config;
  /** The entries of `channel_list` that are enabled and can be served. */
  channels: ChannelConfig[];
  home: string;
  /** The bucket that holds the archive and media in place of the home. */
  storageUrl?: string;
  /** The config file, if one was read. */
  path: string | undefined;
  warnings: string[];
  /** Values that must not reach a model or a log. */
  secrets: string[];
  /** Files that hold secrets, which a sandbox must hide. */
  secretFiles: string[];
}

/** Reads the settings. Later sources win: defaults, the config file, `.security.yml`, the environment. */
export async function loadConfig(env: Env = process.env): Promise<Settings> {
  const home = resolveHome(env);
  const named = readVariable(env, "CONFIG");
  const path = named ? resolve(expandHome(named.value.trim(), env)) : join(home, "config.json");
  const text = await readText(path);
  if (text === undefined && named) {
    throw new KrillError("invalid_config", `${path} does not exist. Create it, or correct ${named.variable}.`);
  }
  const securityPath = join(dirname(path), ".security.yml");
  const securityText = await readText(securityPath);

  const document = text === undefined ? inMemory({}) : parseJson(path, text);
  const security = securityText === undefined ? {} : await parseYaml(securityPath, securityText);
  const settings = buildSettings(document, security, { home, dir: dirname(path), env });
  if (securityText !== undefined) settings.secretFiles.unshift(securityPath);
  if (text === undefined) return settings;
  return { ...settings, path, secretFiles: [path, ...settings.secretFiles] };
}

/** The settings that a config file holding `raw` would give. */
export function parseSettings(raw: unknown, { home, env = {} }: { home: string; env?: Env }): Settings {
  if (!isObject(raw)) throw new KrillError("invalid_config", "The config must be a JSON object, in { }.");
  return buildSettings(inMemory(raw), {}, { home, dir: home, env });
}

function inMemory(value: Tree): Document {
  return { value, warnings: [], locate: () => "config" };
}

function buildSettings(document: Document, security: Tree, places: Places): Settings {
  const { home, dir, env } = places;
  const { version } = document.value;
  if (typeof version === "number" && version > CONFIG_VERSION) {
    const message = `version ${version} is newer than this Krill reads (0 to ${CONFIG_VERSION}). Upgrade Krill.`;
    throw new KrillError("invalid_config", `${document.locate(["version"])}: ${message}`);
  }

  const schema = configJsonSchema();
  const file = upgrade(document.value);
  const origins = applyOverrides(file, schema, env);
  if (foldCase(getPath(file, LOG_LEVEL)) === "warning") setPath(file, LOG_LEVEL, "warn");
  const parsed = ConfigFile.safeParse(file);
  if (!parsed.success) throw describeFaults(parsed.error, document, origins);

  const config: Config = parsed.data;
  const reader = new SecretReader(dir, env);
  const { channels, warnings: channelWarnings } = readChannels(config.channel_list, security, reader, env);
  const warnings = [
    ...document.warnings,
    ...unknownKeys(file, schema).map(({ path, message }) => `${document.locate(path)}: ${message}`),
    ...deriveLimits(config),
    ...applyAudience(config, file),
    ...applyModelKeys(config, security, reader),
    ...applyToolKeys(config, security, reader),
    ...channelWarnings,
    ...securityFileWarnings(config, security),
  ];
  applyModelVariables(config, env);
  resolvePaths(config, places);
  warnings.push(...ineffectiveSettings(config, file, security));

  const secrets = collectSecrets(config, security, reader, env);
  const envFiles = Object.values(config.tools.mcp.servers).flatMap(({ env_file }) => env_file || []);
  const secretFiles = [...new Set([...reader.files, ...envFiles, ...brokerSecretFiles(env)])];
  const storageUrl = env.KRILL_STORAGE_URL?.trim() || undefined;
  return {
    config,
    channels,
    home,
    storageUrl,
    path: undefined,
    warnings: [...new Set(warnings)],
    secrets,
    secretFiles,
  };
}

function describeFaults(error: z.ZodError, document: Document, origins: Map<string, string>): KrillError {
  const lines = error.issues.slice(0, 10).map(({ path, message }) => {
    const variable = origins.get(path.filter((key) => typeof key === "string").join("."));
    return `${variable ?? document.locate(path)}: ${keyPath(path)}: ${message}`;
  });
  return new KrillError("invalid_config", lines.join("\n"));
}
