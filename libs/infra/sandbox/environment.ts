import { posix, win32 } from "node:path";
import type { Env } from "#core/config";

const OURS = /^(KRILL_|PICOCLAW_.*(KEY|TOKEN|SECRET|PASS)|(REDIS|NATS)_(\w+_)?PASSWORD$)/i;
const PROVIDER_KEY =
  /^(AZURE_)?(OPENAI|ANTHROPIC|OPENROUTER|GROQ|DEEPSEEK|MISTRAL|CEREBRAS|MOONSHOT|ZHIPU|ZAI|DASHSCOPE|GEMINI|NVIDIA|MINIMAX|XAI|LITELLM)_(API_KEY|ADMIN_KEY|AUTH_TOKEN)$/i;

/** Local model servers take keys such as "local", which turn up inside harmless values. */
const SHORTEST_EMBEDDED_SECRET = 8;

/** The part of Krill's environment that a child may inherit. */
export function withoutSecrets(env: Env, secrets: readonly string[]): Record<string, string> {
  const holdsSecret = (value: string): boolean =>
    secrets.some((secret) => (secret.length < SHORTEST_EMBEDDED_SECRET ? value === secret : value.includes(secret)));
  const kept: Record<string, string> = {};
  for (const [name, value] of Object.entries(env)) {
    if (value === undefined || OURS.test(name) || PROVIDER_KEY.test(name)) continue;
    if (/^(PATH|HOME)$/i.test(name) || !holdsSecret(value)) kept[name] = value;
  }
  return kept;
}

const HARMLESS =
  /^(PATH|TZ|TERM|LANG|LANGUAGE|LC_\w+|SSL_CERT_(FILE|DIR)|\w+_CA_(BUNDLE|CERTS)|(HTTPS?|ALL|NO)_PROXY)$/i;

/** Krill cannot know which other variables are secret, so a stranger's command gets only these, and no proxy's login. */
export function forStrangers(env: Record<string, string>): Record<string, string> {
  const isHarmless = ([name, value]: [string, string]): boolean =>
    HARMLESS.test(name) && !(/_PROXY$/i.test(name) && value.includes("@"));
  return Object.fromEntries(Object.entries(env).filter(isHarmless));
}

/** The variables that send an isolated child's own files to folders under `base`. Each value is a folder to create. */
export function userDirectories(base: string, platform: NodeJS.Platform): Record<string, string> {
  if (platform === "win32") {
    const [home, tmp] = [win32.join(base, "home"), win32.join(base, "tmp")];
    return {
      HOME: home,
      USERPROFILE: home,
      TEMP: tmp,
      TMP: tmp,
      APPDATA: win32.join(base, "AppData", "Roaming"),
      LOCALAPPDATA: win32.join(base, "AppData", "Local"),
    };
  }
  return {
    HOME: posix.join(base, "home"),
    TMPDIR: posix.join(base, "tmp"),
    XDG_CONFIG_HOME: posix.join(base, "config"),
    XDG_CACHE_HOME: posix.join(base, "cache"),
    XDG_STATE_HOME: posix.join(base, "state"),
  };
}
