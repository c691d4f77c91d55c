import { once } from "node:events";
import { createRequire } from "node:module";
import { Command, Option } from "commander";
import { errorText, KrillError } from "#core/protocol";
import type { ChatOptions } from "./chat.ts";
import { addOperatorCommands } from "./operator/commands.ts";

const { version } = createRequire(import.meta.url)("../../../package.json") as { version: string };

function withChatOptions(command: Command): Command {
  return command
    .addOption(new Option("--channel <name>", "the channel to speak on").default("cli"))
    .addOption(new Option("--chat <id>", "the chat to speak in").default("direct"))
    .option("--session <key>", "a session key, instead of the chat's own");
}

const program = new Command("krill")
  .description("A distributed runtime for LLM agents.")
  .version(version)
  .showSuggestionAfterError();

withChatOptions(program.command("up"))
  .description("run all four services on this machine, with private brokers unless their URLs are set")
  .option("--ask <text>", "print one answer and exit")
  .action(async (options: ChatOptions & { ask?: string }) => (await import("./up.ts")).up(options));

withChatOptions(program.command("chat"))
  .description("chat with a running deployment")
  .action(async (options: ChatOptions) => (await import("./chat.ts")).chat(options));

withChatOptions(program.command("send"))
  .description("send one message to a running deployment and print the answer")
  .argument("<text...>")
  .option("--json", "print each outbound message as JSON")
  .action(async (words: string[], options: ChatOptions & { json?: boolean }) =>
    (await import("./send.ts")).send(words.join(" "), options),
  );

addOperatorCommands(program);

// These two are services of docker-compose.yml.
program.command("compose-setup", { hidden: true }).action(async () => (await import("./compose.ts")).setUpCompose());
program.command("demo-model", { hidden: true }).action(async () => {
  await (await import("./demo-model.ts")).startDemoModel(8080, "0.0.0.0");
  await once(process, "SIGTERM");
});

// These run from the bin itself. They are listed here for --help and for suggestions.
program.commandsGroup("Services:");
program
  .command("ingress")
  .description("take messages from NATS to their sessions; serve control and HTTP")
  .option("--channels <a,b>", "drain only these channels");
program.command("turn-worker").description("run turns").option("--shards <0,1>", "serve only these activation queues");
program.command("tool-executor").description("run tools");
program.command("subturn").description("run SubTurns");
program
  .command("bridge")
  .description("connect Telegram, Slack and Discord")
  .option("--channels <a,b>", "serve only these channels");

process.stdout.on("error", () => process.exit(0)); // The reader, such as `head`, has seen enough.
try {
  await program.parseAsync();
} catch (error) {
  console.error(error instanceof KrillError ? `krill: ${errorText(error)}` : error);
  process.exitCode = 1;
}
// Exits once the output is written, whatever connections are still closing.
process.stdout.write("", () => process.exit());
