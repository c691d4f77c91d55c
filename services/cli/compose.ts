// The first service of docker-compose.yml. It writes the passwords that the others read, and says how to connect.
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { hasModel, loadConfig, MODEL_VARIABLES_HINT } from "#core/config";
import { writeWelcomeFile } from "./demo-model.ts";

const DEMO_MODEL = { KRILL_MODEL: "demo", OPENAI_BASE_URL: "http://demo-model:8080/v1" };

/** NATS once needed double quotes inside some values, so a `.env` may have them. */
const given = (name: string): string | undefined => process.env[name]?.replace(/^"(.*)"$/, "$1") || undefined;

async function replaceFile(path: string, text: string): Promise<void> {
  await writeFile(`${path}.new`, text);
  await rename(`${path}.new`, path);
}

/** The variable's value, or else a random one that is made once and kept in `folder`. */
async function secret(folder: string, name: string): Promise<string> {
  const path = join(folder, name);
  // NATS reads a value that starts with a digit as a number.
  if (!existsSync(path)) await replaceFile(path, `k${randomBytes(20).toString("hex")}`);
  return given(name) ?? readFile(path, "utf8");
}

const shellQuoted = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;

/** A shell script that exports each variable, unless the container has a value for it already. */
function defaults(variables: Record<string, string>): string {
  return Object.entries(variables)
    .map(([name, value]) => `[ -n "\${${name}:-}" ] || export ${name}=${shellQuoted(value)}\n`)
    .join("");
}

export async function setUpCompose(): Promise<void> {
  const settings = await loadConfig();
  const { config, home } = settings;
  // No tool may read this folder.
  const folder = join(home, "brokers");
  await mkdir(folder, { recursive: true });
  const redis = await secret(folder, "REDIS_PASSWORD");
  const nats = await secret(folder, "NATS_PASSWORD");
  const operator = await secret(folder, "NATS_OPERATOR_PASSWORD");
  const web = await secret(folder, "NATS_WEB_PASSWORD");
  const token = await secret(folder, "KRILL_API_TOKEN");
  const isDemo = !hasModel(config);
  // As under `krill up`, the channel is left open to try, unless strangers or sandboxed commands must be kept out.
  const isOpen = !given("NATS_WEB_PASSWORD") && !config.isolation.enabled && config.krill.audience !== "public";

  const forNats = { NATS_PASSWORD: nats, NATS_OPERATOR_PASSWORD: operator, NATS_WEB_PASSWORD: web };
  const files = {
    "redis.conf": `requirepass ${JSON.stringify(redis)}\n`,
    "nats.sh": [
      ...Object.entries(forNats).map(([name, value]) => `export ${name}=${shellQuoted(JSON.stringify(value))}\n`),
      `WEB_IS_OPEN=${isOpen}\n`,
    ].join(""),
    "services.sh": defaults({
      KRILL_REDIS_URL: `redis://:${encodeURIComponent(redis)}@redis:6379`,
      KRILL_NATS_URL: `nats://krill:${encodeURIComponent(nats)}@nats:4222`,
      KRILL_API_TOKEN: token,
      ...(isDemo && DEMO_MODEL),
    }),
  };
  for (const [name, text] of Object.entries(files)) await replaceFile(join(folder, name), text);
  if (isDemo) await writeWelcomeFile(settings);

  // What the operator chose stays out of the log.
  const shown = (name: string, value: string): string => (given(name) ? `$${name}` : value);
  const webLogin = isOpen ? "" : `web:${shown("NATS_WEB_PASSWORD", web)}@`;
  console.log(`
Console and HTTP  http://127.0.0.1:8080 with the token ${shown("KRILL_API_TOKEN", token)}
Channel "web"     KRILL_NATS_URL=nats://${webLogin}127.0.0.1:4222${isOpen ? " (open until you set NATS_WEB_PASSWORD)" : ""}
Operator          KRILL_NATS_URL=nats://operator:${shown("NATS_OPERATOR_PASSWORD", operator)}@127.0.0.1:4222
Say hello         docker compose exec ingress krill send hello
Add a channel     docker compose exec nats sh /etc/nats/nats.sh add shop
See this again    docker compose logs setup
`);
  if (isDemo) console.log(`A rule-based demo model answers. ${MODEL_VARIABLES_HINT} Compose reads them from .env.\n`);
}
