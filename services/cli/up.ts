import { once } from "node:events";
import { createWriteStream } from "node:fs";
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { createRedactor, hasModel, loadConfig, MODEL_VARIABLES_HINT, type Settings } from "#core/config";
import { type ChatOptions, chat } from "./chat.ts";
import { startDemoModel, writeWelcomeFile } from "./demo-model.ts";
import { checkWorkspaces } from "./operator/workspace-check.ts";
import { adoptRunningBrokers, startPrivateBrokers } from "./private-brokers.ts";
import { send } from "./send.ts";
import { type LogLine, Supervisor } from "./supervisor.ts";

const WARN_LEVEL = 40;
const FATAL_LEVEL = 60;

const say = (line: string): void => console.error(line);

const shown = new Set<string>();
function warnOnce(text: string): void {
  if (!shown.has(text)) say(`warning: ${text}`);
  shown.add(text);
}

/** Runs everything on this machine: for one question, for a chat on a terminal, or until signalled. */
export async function up({ ask, ...options }: ChatOptions & { ask?: string }): Promise<void> {
  const interactive = process.stdin.isTTY && process.stdout.isTTY;
  const talk = ask !== undefined ? () => send(ask, options) : interactive ? () => chat(options) : undefined;
  const settings = await loadConfig();
  if (await adoptRunningBrokers()) {
    say(`Krill is already up in ${settings.home}.`);
    if (!talk) process.exitCode = 1;
    return talk?.();
  }

  const signalled = Promise.race(["SIGTERM", "SIGINT", "SIGHUP"].map((signal) => once(process, signal)));
  const demo = hasModel(settings.config) ? undefined : await useDemoModel(settings);
  // Said here, since gateway.log_level may keep the services from saying them.
  const faults = checkWorkspaces(settings).flatMap(({ status, detail }) => (status === "ok" ? [] : detail));
  [...settings.warnings, ...faults].map(createRedactor(settings.secrets)).forEach(warnOnce);
  const stopBrokers = await startPrivateBrokers(settings, say);
  // One question needs no well-known port, and must not take it from a Krill that does.
  if (ask !== undefined) process.env.KRILL_HTTP_PORT ??= "0";
  const supervisor = new Supervisor(talk ? await quietLog(settings.home) : (line) => console.log(line));
  const serve = async (): Promise<void> => {
    // One question must not take people's messages from a platform and then leave.
    const url = await supervisor.start({ bridge: ask === undefined && settings.channels.length > 0 });
    if (ask === undefined)
      say(`Krill is up. NATS: ${process.env.KRILL_NATS_URL?.replace(/\/\/.*@/, "//")}  HTTP: ${url}`);
    await (talk ? talk() : signalled);
  };
  try {
    await Promise.race([serve(), signalled]);
  } finally {
    process.on("SIGINT", () => void supervisor.stop("SIGKILL")); // A second Ctrl-C does not wait for the drain.
    await supervisor.stop();
    await stopBrokers();
    demo?.close();
  }
}

async function useDemoModel(settings: Settings): Promise<{ close(): void }> {
  say(`No model is configured, so a rule-based demo model answers. ${MODEL_VARIABLES_HINT}`);
  const demo = await startDemoModel();
  Object.assign(process.env, { OPENAI_BASE_URL: demo.url, KRILL_MODEL: "demo" });
  await writeWelcomeFile(settings);
  return demo;
}

/** While a person is talking, logs go to a file, and only each distinct warning to the terminal. */
async function quietLog(home: string): Promise<(line: string, parsed: LogLine) => void> {
  await mkdir(join(home, "logs"), { recursive: true });
  const file = createWriteStream(join(home, "logs", "krill.log"));
  return (line, { level, msg, path, reason }) => {
    file.write(`${line}\n`);
    if (level < WARN_LEVEL || level >= FATAL_LEVEL) return;
    warnOnce(path && reason ? `${msg} (${path}, ${reason})` : msg);
  };
}
