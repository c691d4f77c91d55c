// Which programs do harm, and with which arguments.
import { OUTPUT } from "./words.ts";

type Test = (args: string[]) => boolean;

const always: Test = () => true;
const has =
  (pattern: RegExp): Test =>
  (args) =>
    args.some((arg) => pattern.test(arg));
const both =
  (first: Test, second: Test): Test =>
  (args) =>
    first(args) && second(args);

/** Options of git, docker and their like that come before the subcommand and take a value. */
const VALUED = /^(-[cfhopt]|--(git-dir|work-tree|context|host|file|project-name|profile|env-file|prefix|config))$/;

const subcommand =
  (pattern: RegExp): Test =>
  (args) => {
    const words = args.filter((arg, index) => !arg.startsWith("-") && !VALUED.test(args[index - 1] ?? ""));
    // After a flag that only looks as if it took a value, the subcommand is the first word.
    const first = args.find((arg) => !arg.startsWith("-"));
    return [words.find((word) => !/^(compose|container|image|volume|buildx)$/.test(word)), first].some((word) =>
      pattern.test(word ?? ""),
    );
  };

const forces: Test = (args) => {
  const options = args.includes("--") ? args.slice(0, args.indexOf("--")) : args;
  return options.some((arg) => /^(-[a-z]*[rf][a-z]*|--[rf][a-z]*)$/.test(arg) || arg === OUTPUT);
};
const FIND_FILTER = /^-(i?(name|path|regex|wholename)|empty|newer|size|[acm](time|min))$/;

const DANGERS: [programs: RegExp, when: Test, harm: string][] = [
  [/^rm$/, forces, "deletes by force or recursively"],
  [/^find$/, (args) => args.includes("-delete") && !has(FIND_FILTER)(args), "deletes all that it finds"],
  [
    /^(git|docker|podman)$/,
    (args) => subcommand(/^rm$/)(args) && forces(args) && !args.includes("--cached"),
    "deletes by force or recursively",
  ],
  [/^(aws|gsutil|gcloud|hdfs|hadoop|mc|svn|hg)$/, both(has(/^-?rm$/), forces), "deletes by force or recursively"],
  [/^(mkfs(\..+)?|mke2fs|mkswap|wipefs|format|diskpart)$/, always, "formats a disk"],
  [/^dd$/, has(/^if=/), "copies raw blocks"],
  [/^(shutdown|reboot|poweroff|halt)$/, always, "stops the machine"],
  [
    /^(systemctl|loginctl|init|telinit)$/,
    has(/^(reboot|poweroff|halt|kexec|kill|[06])$/),
    "stops the machine or a service",
  ],
  [/^eval$/, always, "runs text as a command"],
  [/^(source|\.)$/, ([file = ""]) => /\.sh$|^\/dev\//.test(file) || file === OUTPUT, "runs a script inside the shell"],
  [/^(sudo|doas|su|pkexec|chown)$/, always, "changes rights"],
  [/^chmod$/, has(/^[0-7]{3,4}$/), "sets a numeric mode; use a form such as +x"],
  [/^(kill|pkill|killall)$/, always, "kills processes"],
  [
    /^(apt|apt-get|yum|dnf)$/,
    subcommand(/^((re)?install|(auto)?remove|purge|(dist-|full-)?upgrade)$/),
    "changes the system's packages",
  ],
  [/^npm$/, both(has(/^(install|i|add)$/), has(/^(-g|--global|--location=global)$/)), "installs outside the workspace"],
  [/^(pip|python)[\d.]*$/, both(has(/^install$/), has(/^--user$/)), "installs outside the workspace"],
  [/^(docker|podman)(-compose)?$/, subcommand(/^(run|exec|kill)$/), "controls containers"],
  [/^(docker|podman)$/, has(/^prune$/), "deletes containers and their data"],
  [/^git$/, subcommand(/^push$/), "publishes commits"],
  [/^ssh$/, has(/@/), "logs in to another machine"],
];

export const BLOCK_DEVICE = /^(of=)?\/dev\/((sd|hd|vd|xvd)[a-z]|(nvme|mmcblk|loop|md|dm-|disk)\d)/;

/** `program` is in lower case, since some file systems find `RM` too. */
export function dangerOf(program: string, args: string[]): string | undefined {
  const lower = args.map((arg) => arg.toLowerCase());
  const harm = DANGERS.find(([programs, when]) => programs.test(program) && when(lower))?.[2];
  return harm && `${program} ${harm}`;
}

/**
 * For text that a program may hand to a shell in a way that is not known here. One word proves nothing in such text,
 * so only a program together with its telling arguments counts.
 */
export function dangerAmongWords(text: string): string | undefined {
  const words = text.toLowerCase().match(/[^\s"'`,;=!()[\]{}]+/g) ?? [];
  for (const [index, word] of words.entries()) {
    const [program, args] = [word.replace(/^.*\//, ""), words.slice(index + 1, index + 5)];
    const rule = DANGERS.find(([programs, when]) => programs.test(program) && when(args) && program !== "find");
    if (!rule || args.includes("--cached") || /^(source|\.|eval|format)$/.test(program)) continue;
    if (rule[1] !== always || /^(-\w{1,4}|now|\d+)$/.test(args[0] ?? "") || (program === "sudo" && args.length > 0))
      return `${program} ${rule[2]}`;
  }
  return undefined;
}
