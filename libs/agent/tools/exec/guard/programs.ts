// What programs do with their arguments. An argument that is not accounted for here may be a path.

export interface Arguments {
  /** Those that may name a file. */
  paths: string[];
  /** Those that are more often the name of something remote, such as `/healthz`. */
  names: string[];
  /** Source text in another language. */
  code: string[];
  /** Text that a shell will run. */
  scripts: string[];
  /** Commands that the program starts. */
  commands: string[][];
  /** It runs what is in this file, or on its input if this is "-". */
  runs?: string;
}

type Role = "text" | "paths" | "names" | "code" | "scripts";

interface Usage {
  /** Options that take a value, by what the value is. */
  text?: string;
  paths?: string;
  code?: string;
  scripts?: string;
  /** What the first operand is, unless one of the options `unless` stands in for it. */
  first?: Role | "runs";
  unless?: string;
  /** What the other operands are. Default: paths. */
  rest?: Role;
  /** Its operands are a command, after this many of its own. */
  starts?: number;
}

export const SHELL = /^(ba|z|da|k|a|c|tc|fi)?sh$/;

const USAGES: [RegExp, Usage][] = [
  [/^(echo|printf|tr|expr|seq|basename|dirname|yes|type|man|which|unset|read)$/, { rest: "text" }],
  [
    /^([efz]?grep|rg|ag|git grep)$/,
    {
      first: "text",
      unless: "-e --regexp -f --file --files",
      text: "-e --regexp -A -B -C -m -g -t --glob --type --include --exclude --exclude-dir --replace",
      paths: "-f --file",
    },
  ],
  [/^g?sed$/, { first: "code", unless: "-e --expression -f --file", code: "-e --expression", paths: "-f --file" }],
  [/^[gmn]?awk$/, { first: "code", unless: "-f", text: "-F", code: "-v", paths: "-f" }],
  [/^[jy]q$/, { first: "text", unless: "-f --from-file", text: "--arg --argjson --indent", paths: "-f --from-file" }],
  [/^(cut|paste)$/, { text: "-d --delimiter --output-delimiter" }],
  [/^(sort|join)$/, { text: "-t" }],
  [/^column$/, { text: "-s" }],
  [/^find$/, { text: "-name -iname -path -ipath -wholename -regex -iregex -printf" }],
  [/^(git sparse-checkout|aws|az|gcloud|kubectl|helm|vault|dotnet|msbuild)$/, { rest: "names" }],
  [/^git$/, { text: "-m --message --grep --format --pretty -S -G -L" }],
  [/^gh$/, { text: "-t --title -b --body -q --jq -f api" }],
  [
    /^curl$/,
    { text: "-H --header -w --write-out --request-target", code: "-d --data --data-raw --data-binary --json" },
  ],
  [/^(tar|zip|rsync)$/, { text: "--exclude --include --transform" }],
  [/^xmllint$/, { text: "--xpath" }],
  [/^openssl$/, { text: "-subj" }],
  [/^(psql|mysql)$/, { code: "-c -e" }],
  [/^(sqlite3|duckdb)$/, { first: "paths", rest: "code" }],
  [/^python[\d.]*$/, { first: "runs", unless: "-c -m", code: "-c", text: "-m -W -X" }],
  [
    /^(node|bun|perl|ruby|php|lua|rscript)$/,
    { first: "runs", unless: "-e -E --eval --print", code: "-e -E --eval --print" },
  ],
  [SHELL, { first: "runs", unless: "-c", scripts: "-c", text: "-o -O" }],
  [/^(script|su)$/, { scripts: "-c --command" }],
  [/^trap$/, { first: "scripts", rest: "text" }],
  [/^(tmux|screen)$/, { rest: "scripts" }],
  [
    /^(nohup|setsid|exec|command|cross-env|parallel|builtin|busybox|unbuffer|coproc|(uv|poetry|pipenv|pdm) run|bundle exec)$/,
    { starts: 0, text: "--with -a" },
  ],
  [/^env$/, { starts: 0, text: "-u --unset", paths: "-C --chdir", scripts: "-S --split-string" }],
  [/^(npx|(p?npm|yarn) exec)$/, { starts: 0, text: "-p --package", scripts: "-c --call" }],
  [/^(nice|ionice|stdbuf|watch|conda run)$/, { starts: 0, text: "-n -c -i -o -e --interval" }],
  [/^(time|strace|ltrace)$/, { starts: 0, text: "-f -e", paths: "-o" }],
  [/^(timeout|taskset|chrt)$/, { starts: 1, text: "-s -k --signal --kill-after" }],
  [/^(flock|chroot|ssh)$/, { starts: 1, text: "-w -p -o -l", paths: "-i -F", scripts: "-c" }],
  [/^xargs$/, { starts: 0, text: "-I -n -P -L -d -s -E", paths: "-a --arg-file" }],
];

const listed = (list: string | undefined, option: string): boolean => list?.split(" ").includes(option) ?? false;
const usageOf = (name: string): Usage | undefined => USAGES.find(([names]) => names.test(name))?.[1];

export function argumentsOf(program: string, given: string[]): Arguments {
  const found: Arguments = { paths: [], names: [], code: [], scripts: [], commands: [] };
  if (program === "command" && /^-[vV]$/.test(given[0] ?? "")) return found;
  const ofSubcommand = usageOf(`${program} ${given[0]}`);
  const usage = ofSubcommand ?? usageOf(program) ?? {};
  const args = given.slice(ofSubcommand ? 1 : 0);
  if (program === "find") found.commands = takeExecs(args);
  if (program === "node") args.splice(0, args.length, ...args.map((arg) => (arg === "-p" ? "--print" : arg)));
  if (program === "git")
    found.scripts = args.flatMap((arg) => /^(?:alias\.[^=]+=!|core\.\w+=)(.*)/s.exec(arg)?.[1] ?? []);

  const add = (role: Role, value: string): unknown => role !== "text" && found[role].push(value);
  const operands: string[] = [];
  let hasFirst = false;
  for (let arg = args.shift(); arg !== undefined; arg = args.shift()) {
    const option = optionOf(arg, usage);
    if (option) {
      hasFirst ||= listed(usage.unless, option.name);
      if (option.role === "scripts" && args[0] === "--") args.shift();
      add(option.role, option.value ?? args.shift() ?? "");
      // jq's take a name and then a value.
      if (option.name.startsWith("--arg") && program === "jq") args.shift();
    } else if (arg === "--") operands.push(...args.splice(0));
    else if (/^-./.test(arg)) {
      hasFirst ||= listed(usage.unless, arg);
      add(usage.rest === "text" ? "text" : "paths", arg);
    } else if (
      operands.push(arg) > (usage.starts ?? Number.POSITIVE_INFINITY) ||
      (usage.first === "runs" && !hasFirst)
    ) {
      operands.push(...args.splice(0)); // What follows is not this program's to read.
    }
  }

  if (usage.starts !== undefined) {
    const command = operands.splice(usage.starts);
    while (/^\w+=/.test(command[0] ?? "")) add("paths", command.shift() ?? "");
    if (/^(watch|ssh)$/.test(program)) found.scripts.push(command.join(" "));
    else found.commands.push(command);
  }
  if (usage.first && !hasFirst) {
    const first = operands.shift();
    if (usage.first === "runs")
      found.runs =
        first === undefined || /^\/dev\/(stdin|fd)/.test(first) || (SHELL.test(program) && given.includes("-s"))
          ? "-"
          : first;
    if (first !== undefined) add(usage.first === "runs" ? "paths" : usage.first, first);
  }
  for (const operand of operands) add(usage.rest ?? "paths", operand);
  return found;
}

/** The option in `arg` that takes a value. Short ones may be joined, and the value may follow in the same word. */
function optionOf(arg: string, usage: Usage): { name: string; role: Role; value?: string } | undefined {
  const [, long = arg, inline] = /^(--[^=]+)=(.*)$/s.exec(arg) ?? [];
  const letters = [...(/^-([a-zA-Z0]+)/.exec(arg)?.[1] ?? "")];
  const spellings = [
    { name: long, value: inline },
    ...letters.map((letter, index) => ({ name: `-${letter}`, value: arg.slice(index + 2) || undefined })),
  ];
  for (const { name, value } of spellings) {
    const role = (["text", "paths", "code", "scripts"] as const).find((one) => listed(usage[one], name));
    // A shell takes its script from the next word, whatever letters follow the c.
    if (role) return { name, role, value: role === "scripts" && /^[a-z]+$/.test(value ?? "") ? undefined : value };
  }
  return undefined;
}

/** Removes the commands that `find` is to run from its arguments, and returns them. */
function takeExecs(args: string[]): string[][] {
  const start = args.findIndex((arg) => /^-(exec|ok)(dir)?$/.test(arg));
  if (start < 0) return [];
  const length = args.slice(start).findIndex((arg) => arg === ";" || arg === "+");
  const [, ...command] = args.splice(start, length < 0 ? args.length : length);
  return [command, ...takeExecs(args)];
}
