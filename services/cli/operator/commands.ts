// The operator's commands. Each loads its code only when it runs.
import { type Command, InvalidArgumentError } from "commander";

const JSON_FLAG = ["--json", "print JSON"] as const;
const FILES_ONLY_FLAG = [
  "--files-only",
  "leave Redis out of it; safe only if Redis does not hold the sessions",
] as const;

function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,14}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a whole number from 1.");
}

const wholeNumbers = (text: string, earlier: number[] = []): number[] => [...earlier, wholeNumber(text)];

export function addOperatorCommands(program: Command): void {
  program.commandsGroup("Operations:");
  addSessions(program.command("sessions").description("list, show, import, export, compact and delete sessions"));
  addStorage(program.command("storage").description("move sessions and media between the home and a bucket"));
  addDead(program.command("dead").description("list and replay the input that was refused"));
  addCron(program.command("cron").description("list, add, remove, enable and disable scheduled jobs"));
  addMcp(program.command("mcp").description("log in to remote MCP servers"));
  program
    .command("usage")
    .description("show tokens and cost by day, account, person and model")
    .option("--by <names>", "one table, by any of: day, channel, account, person, model")
    .option("--days <count>", "how many UTC days, today included", wholeNumber, 31)
    .option("--channel <name>", "only this channel's")
    .option("--account <id>", "only this account's")
    .option("--sender <id>", "only this sender's")
    .option(...JSON_FLAG)
    .action(async (options) => (await import("./people.ts")).usage(options));
  program
    .command("erase")
    .description("remove a person's sessions, files, memory, media and messages; Krill must be running")
    .argument("<channel>")
    .argument("<sender_id>", "letter case counts")
    .action(async (channel, sender) => (await import("./people.ts")).erase(channel, sender));
  program
    .command("doctor")
    .description("check the config, brokers, model, hooks, MCP servers and sandbox")
    .option("--no-model", "do not call the model, which costs a few tokens")
    .option(...JSON_FLAG)
    .action(async (options) => (await import("./doctor.ts")).doctor(options));
  program
    .command("adopt")
    .description("declare that this Redis, NATS and storage form one deployment, after one was replaced")
    .action(async () => (await import("./adopt.ts")).adopt());
}

/** A bare group lists. Unlike a default subcommand, this leaves a mistyped one to be reported with a suggestion. */
function listByDefault(group: Command): void {
  const args = process.argv.slice(2);
  const flagsOnly = args.slice(1, 2).every((arg) => arg.startsWith("-") && !/^(-h|--help)$/.test(arg));
  if (args[0] === group.name() && flagsOnly) process.argv.splice(3, 0, "list");
}

function addCron(group: Command): void {
  const load = (): Promise<typeof import("./cron.ts")> => import("./cron.ts");
  listByDefault(group);
  group
    .command("list")
    .description("list jobs, disabled ones too")
    .option(...JSON_FLAG)
    .action(async (options) => (await load()).list(options));
  group
    .command("add")
    .description("have the agent get a message at set times")
    .requiredOption("-m, --message <text>", "what the agent is asked")
    .option("-n, --name <name>", "default: the start of the message")
    .option("-e, --every <seconds>", "the pause between runs", wholeNumber)
    .option("-c, --cron <expression>", 'such as "0 9 * * 1-5"')
    .option("--tz <zone>", "the zone of --cron; default: this machine's")
    .option("--at <time>", "once, at an RFC 3339 time")
    .option("--channel <name>", "the channel that gets the answer", "cli")
    .option("--to <chat>", "the chat that gets the answer; needed on any channel but cli")
    .option("--sender <id>", "whose rights and caps it has")
    .option(...JSON_FLAG)
    .action(async (options) => (await load()).add(options));
  for (const action of ["remove", "enable", "disable"] as const) {
    group
      .command(action)
      .description(`${action} a job`)
      .argument("<id>", "from the list")
      .action(async (id) => (await load()).change(action, id));
  }
}

function addMcp(group: Command): void {
  group
    .command("login")
    .description("get OAuth tokens, which all executors share")
    .argument("<server>", "its name under tools.mcp.servers")
    .action(async (name) => (await import("./mcp.ts")).logIn(name));
  group
    .command("logout")
    .description("delete the tokens")
    .argument("<server>", "its name under tools.mcp.servers")
    .action(async (name) => (await import("./mcp.ts")).logOut(name));
}

function addSessions(group: Command): void {
  const load = (): Promise<typeof import("./sessions.ts")> => import("./sessions.ts");
  const loadTransfer = (): Promise<typeof import("./transfer.ts")> => import("./transfer.ts");
  listByDefault(group);
  group
    .command("list")
    .description("list sessions, newest first")
    .option("--search <text>", "look in keys, aliases, agents, channels, chats and summaries")
    .option("--limit <count>", "how many to list", wholeNumber, 50)
    .option("--all", "list every one")
    .option(...JSON_FLAG)
    .action(async (options) => (await load()).list(options));
  group
    .command("show")
    .description("print a session's summary and history")
    .argument("<key>", "a session key or an alias")
    .option(...JSON_FLAG)
    .action(async (key, options) => (await load()).show(key, options));
  group
    .command("import")
    .description("copy sessions in from PicoClaw or from an export")
    .argument("<path>", "a PicoClaw home, workspace or sessions folder, a .jsonl file or a .json file")
    .option("--key <key>", "the key to give a single file's session")
    .option("--agent <id>", "the agent whose archive takes them, instead of the one each names")
    .option("--force", "replace sessions that exist")
    .option(...FILES_ONLY_FLAG)
    .option(...JSON_FLAG)
    .action(async (path, options) => (await loadTransfer()).importSessions(path, options));
  group
    .command("export")
    .description("copy sessions out in PicoClaw's format")
    .argument("[keys...]", "default: all")
    .option("--to <folder>", "where to write; without it, one session is printed as JSONL")
    .option("--force", "replace sessions that the folder holds")
    .option(...JSON_FLAG)
    .action(async (keys, options) => (await loadTransfer()).exportSessions(keys, options));
  group
    .command("delete")
    .description("delete sessions from Redis and from the files")
    .argument("<keys...>")
    .option(...FILES_ONLY_FLAG)
    .option(...JSON_FLAG)
    .action(async (keys, options) => (await load()).change("delete", keys, options));
  group
    .command("compact")
    .description("drop summarised messages from the files")
    .argument("<keys...>")
    .option(...JSON_FLAG)
    .action(async (keys, options) => (await load()).change("compact", keys, { ...options, filesOnly: true }));
}

function addStorage(group: Command): void {
  const directions = { push: "from the home to the bucket", pull: "from the bucket to the home" } as const;
  for (const direction of ["push", "pull"] as const) {
    group
      .command(direction)
      .description(`move everything ${directions[direction]} (KRILL_STORAGE_URL), with Krill stopped`)
      .option("--force", "replace what the other side holds under the same name")
      .option("--files-only", "do not ask Redis whether Krill is running")
      .option(...JSON_FLAG)
      .action(async (options) => (await import("./storage.ts")).moveStorage(direction, options));
  }
}

function addDead(group: Command): void {
  const load = (): Promise<typeof import("./dead.ts")> => import("./dead.ts");
  listByDefault(group);
  group
    .command("list")
    .description("list dead letters, newest first")
    .option("--channel <name>", "only this channel's")
    .option("--limit <count>", "how many to list", wholeNumber, 50)
    .option(...JSON_FLAG)
    .action(async (options) => (await load()).list(options));
  group
    .command("show")
    .description("print a dead letter whole, as JSON")
    .argument("<id>", "from the list", wholeNumber)
    .action(async (id) => (await load()).show(id));
  group
    .command("replay")
    .description("send dead letters again, and remove them from the list")
    .argument("[ids...]", "from the list", wholeNumbers)
    .option("--all", "every one, oldest first")
    .option("--channel <name>", "with --all: only this channel's")
    .option("--body <json>", "send this in place of one letter's body")
    .option(...JSON_FLAG)
    .action(async (ids, options) => (await load()).replay(ids ?? [], options));
}
