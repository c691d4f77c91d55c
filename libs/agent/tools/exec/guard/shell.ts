// Walks a shell command's syntax tree, and notes the harm that it would do and the paths that it names.
import { existsSync } from "node:fs";
import { posix } from "node:path";
import { type Assignment, type Command, forEachChild, parse, type Redirection, type SyntaxNode } from "unbash";
import { namedInCode } from "./code.ts";
import { BLOCK_DEVICE, dangerAmongWords, dangerOf } from "./dangers.ts";
import type { Findings } from "./guard.ts";
import { dangersInPowerShell } from "./powershell.ts";
import { argumentsOf, SHELL } from "./programs.ts";
import { fieldsOf, isComputed, joined, OUTPUT, UNKNOWN } from "./words.ts";

const MAX_NESTING = 12;
/** Longer values count as unknown, since each assignment can double one. */
const LONGEST_VALUE = 4096;
const MOST_FOLDERS = 16;
const MOST_STEPS_UP = 8;
/** Its value is the path of a URL. */
const ROUTE_OPTION = /^--[\w-]*(base|url|route|endpoint|public)/;
const SYSTEM_PROGRAM = /^(\/usr(\/local)?|\/opt\/homebrew)?\/s?bin\/[\w.+-]+$/;

/** What surrounds a command. */
interface Scope {
  /** It reads another command's output. */
  piped?: boolean;
  /** Its output becomes arguments. */
  captured?: boolean;
  /** The function whose body it is in. */
  within?: string;
  nesting: number;
}

export function findInShell(command: string, cwd: string): Findings {
  const reader = new ShellReader(cwd);
  reader.script(command, { nesting: 0 });
  return reader.findings;
}

class ShellReader {
  readonly findings: Findings = { dangers: [], paths: [] };
  readonly #variables = new Map([
    ["HOME", "~"],
    ["IFS", " "],
    ["SHELL", "sh"],
    ["BASH", "sh"],
    ["0", "sh"],
    ["OLDPWD", UNKNOWN],
  ]);
  /** Texts that the command writes to files, in case it goes on to run them. */
  readonly #written = new Map<string, string>();
  /** What the last command printed, if that is known. */
  #printed: string | undefined;
  /** Where the shell may be by now. A `cd` can fail or be skipped, so there may be several, the likeliest first. */
  #folders: string[];

  constructor(cwd: string) {
    this.#folders = [cwd];
  }

  readonly #value = (name: string): string =>
    this.#variables.get(name) ?? (name === "PWD" ? "./" : /^[\d@*]/.test(name) ? UNKNOWN : `$${name}`);

  script(text: string, scope: Scope): void {
    if (this.#mayNest(scope)) this.#visit(parse(text), { ...scope, nesting: scope.nesting + 1 });
  }

  #mayNest({ nesting }: Scope): boolean {
    if (nesting > MAX_NESTING) this.findings.dangers.push("its commands are nested too deeply to be judged");
    return nesting <= MAX_NESTING;
  }

  #visit(node: SyntaxNode, scope: Scope): void {
    const children = (inner = scope): void => forEachChild(node, (child) => this.#visit(child, inner));
    const before = this.#folders;
    switch (node.type) {
      case "Script":
        // Text that only may be a script, such as a literal in a program, need not be a valid one.
        if (scope.nesting === 1) this.findings.syntaxError ??= node.errors?.[0]?.message;
        return children();
      case "Command":
        children();
        return this.#command(node, scope);
      case "Pipeline": {
        const captured =
          scope.captured || node.commands.some((one) => one.type === "Command" && one.name?.value === "xargs");
        for (const [index, one] of node.commands.entries())
          this.#visit(one, { ...scope, captured, piped: scope.piped || index > 0 });
        return;
      }
      case "AndOr":
        for (const [index, one] of node.commands.entries()) {
          if (node.operators[index - 1] === "||" && !isExit(one)) this.#mayAlsoBeIn(before);
          this.#visit(one, scope);
        }
        if (!isExit(node.commands.at(-1))) this.#mayAlsoBeIn(before);
        return;
      case "Statement":
        children();
        if (node.command.type === "Command" && !node.background && this.#folders.every((folder) => existsSync(folder)))
          return;
        return node.command.type === "AndOr" ? undefined : this.#mayAlsoBeIn(before);
      case "Subshell":
      case "CommandExpansion":
      case "ProcessSubstitution":
        children(node.type === "CommandExpansion" ? { ...scope, captured: true } : scope);
        this.#folders = before;
        return;
      case "Function":
        return children({ ...scope, within: node.name.value });
      case "For":
      case "Select":
        this.#variables.set(node.name.value, UNKNOWN);
        for (const field of node.wordlist?.flatMap((word) => fieldsOf(word, this.#value)) ?? []) this.#maybePath(field);
        return children();
      case "Assignment":
        children();
        return this.#assign(node);
      case "Redirect":
        for (const target of node.target ? fieldsOf(node.target, this.#value) : []) {
          if (BLOCK_DEVICE.test(target)) this.findings.dangers.push(`${target} is a disk`);
          this.#path(target);
        }
        return children();
      default:
        return children();
    }
  }

  #mayAlsoBeIn(folders: string[]): void {
    this.#folders = [...new Set([...this.#folders, ...folders])].slice(0, MOST_FOLDERS);
  }

  #assign({ name, value }: Assignment): void {
    const words = value.type === "Word" ? [value] : value.elements;
    const texts = words.map((word) => (word.parts ? joined(word.parts, this.#value) : word.value));
    if (name !== "PATH") for (const text of texts) this.#maybePath(text);
    // Of two assignments, either may be the one that counts.
    const known = value.type === "Word" && texts.join("").length <= LONGEST_VALUE && !this.#variables.has(name);
    this.#variables.set(name, known ? texts.join("").replaceAll(OUTPUT, UNKNOWN) : UNKNOWN);
  }

  #command({ name, args, redirects }: Command, scope: Scope): void {
    const words = [...(name ? [name] : []), ...args].filter((word) => word.type === "Word");
    const argv = words.flatMap((word) => fieldsOf(word, this.#value));
    const input =
      redirects.map((redirect) => this.#inputOf(redirect)).findLast((text) => text !== undefined) ??
      (scope.piped ? this.#printed : undefined);
    const printed = /^(echo|printf)$/.test(argv[0] ?? "")
      ? argv
          .slice(1)
          .join(" ")
          .replace(/^-\w+ /, "")
          .replaceAll("\\n", "\n")
      : input;
    const outputs = redirects.flatMap((one) =>
      one.type === "Redirect" && one.operator.includes(">") ? (one.target?.value ?? []) : [],
    );
    for (const file of printed === undefined ? [] : [...outputs, ...(argv[0] === "tee" ? argv.slice(1) : [])]) {
      this.#written.set(posix.normalize(file), `${this.#written.get(posix.normalize(file)) ?? ""}${printed}\n`);
    }
    this.#printed = /^(echo|printf|cat|tee)$/.test(argv[0] ?? "") ? printed : undefined;
    // Unquoted, a pattern is filled in by the shell, whatever the program makes of it.
    for (const word of words)
      if (/^[/~.]/.test(word.text) && word.parts?.some(({ type }) => type === "Glob")) this.#maybePath(word.value);
    if (argv[0] === "alias")
      for (const arg of args) if (arg.type === "Assignment") this.script(this.#value(arg.name), scope);
    this.#run(argv, input, scope);
  }

  #inputOf(redirect: Redirection): string | undefined {
    if (redirect.type === "HereDoc")
      return redirect.body.parts ? joined(redirect.body.parts, this.#value) : redirect.body.text;
    const target = redirect.target && fieldsOf(redirect.target, this.#value).join(" ");
    if (redirect.type === "HereString" || (redirect.operator === "<" && target === OUTPUT)) return target;
    return redirect.operator === "<" ? this.#written.get(posix.normalize(target ?? "")) : undefined;
  }

  #run([name, ...args]: string[], input: string | undefined, scope: Scope): void {
    if (!name) return;
    const { dangers } = this.findings;
    const program = posix.basename(name).toLowerCase();
    const danger = dangerOf(program, args);
    if (danger) dangers.push(danger);
    if (isComputed(program) || /[*?]|\[.+\]/.test(program))
      dangers.push("the name of a program is computed; write it out");
    if (name === scope.within && scope.piped) dangers.push(`${name} multiplies itself`);
    if (args.some((arg) => BLOCK_DEVICE.test(arg))) dangers.push(`${program} is given a disk`);
    if (/^(pwsh|powershell|cmd)(\.exe)?$/.test(program)) dangers.push(...dangersInPowerShell(` ${args.join(" ")}`));
    if (!SYSTEM_PROGRAM.test(name)) this.#path(name);
    if (program === "cd" || program === "pushd") return this.#enter(args.find((arg) => !/^-./.test(arg)) ?? "~");
    if (program === "read") for (const arg of args) this.#variables.set(arg, UNKNOWN);

    if (program === "set" && args.includes("--")) this.#variables.set("@", OUTPUT);

    const { paths, names, code, scripts, commands, runs } = argumentsOf(program, args);
    const source = runs === "-" ? input : this.#written.get(posix.normalize(runs ?? (name.includes("/") ? name : "")));
    const isShell = SHELL.test(program) || (runs === undefined && !/^#!(?!.*sh\b)/.test(source ?? ""));
    if (source !== undefined) (isShell ? scripts : code).push(source);
    const readsPipe = runs === "-" && scope.piped && (isShell || source === undefined);
    const texts = [...scripts, ...(/^(python|node|perl|ruby|php)/.test(program) ? code : [])];
    if (readsPipe || runs === OUTPUT || texts.some((text) => isComputed(text.trim()[0] ?? ""))) {
      dangers.push(`${program} runs another command's output`);
    }

    const routes = new Set(args.filter((_, index) => ROUTE_OPTION.test(args[index - 1] ?? "")));
    for (const path of paths) {
      if (routes.has(path)) this.#maybePath(path);
      else this.#argument(path, /^(test|\[)$/.test(program));
    }
    for (const path of names) this.#maybePath(path);
    if (scope.captured && /^(echo|printf)$/.test(program))
      for (const word of args.join(" ").split(/\s|\\n/)) this.#maybePath(word);
    if (scope.captured && program === "dirname") for (const arg of args) this.#path(posix.join(arg, ".."));
    const unaccounted = new Set([...paths, ...names]);
    const unread = args.filter((arg) => unaccounted.has(arg) && !/^[\w.-]*\/\S*$/.test(arg));
    if (/^(at|batch|crontab)$/.test(program)) unread.push(input ?? "");
    for (const text of code) {
      const named = namedInCode(text);
      for (const path of named.paths) this.#maybePath(path);
      scripts.push(...named.scripts);
      if (named.startsCommands) unread.push(text);
    }
    const hidden = dangerAmongWords(unread.join(" "));
    if (hidden) dangers.push(hidden);
    const folders = this.#folders;
    for (const script of scripts) this.script(script, { nesting: scope.nesting });
    this.#folders = folders;
    const inner = { ...scope, piped: scope.piped && program !== "xargs", nesting: scope.nesting + 1 };
    for (const command of commands) if (this.#mayNest(scope)) this.#run(command, input, inner);
  }

  #enter(folder: string): void {
    this.#path(folder);
    this.#folders = this.#folders.map((from) =>
      folder === "-" ? (this.#folders.at(-1) ?? from) : absolute(from, folder),
    );
  }

  /** A path may also follow an option's letter, a `=`, a `,` or curl's `@`. */
  #argument(arg: string, isTest: boolean): void {
    const [, file] = /^(?:[\w-]+=)?file:\/\/(.*)/i.exec(arg) ?? [];
    if (file) this.#path(file);
    if (/^([\w-]+=)?[a-z][\w+]+:\/\//i.test(arg)) return;
    const [, option = "", value = ""] = /^(--[\w-]+=|-[a-zA-Z])(\/.*)/.exec(arg) ?? [];
    if (!ROUTE_OPTION.test(option) && !/^-[dFst]$/.test(option)) this.#path(value);
    if (!SYSTEM_PROGRAM.test(arg) || !isTest) this.#path(arg);
    for (const [, inner = ""] of arg.matchAll(/(?:^-\w|[=,@<]|^\w+:)((?:\/|~\/|\.\.\/|\.\.$)[^,:]*)/g))
      this.#maybePath(inner);
  }

  /** Text that starts with a slash is as often a URL's path or a pattern. It counts if its first folder exists. */
  #maybePath(text: string): void {
    const top = /^\/+[^/]*/.exec(text)?.[0];
    if (!top || /[*?[]/.test(top) || (!isComputed(top) && existsSync(top))) this.#path(text);
  }

  /** A plain relative path stays under a folder that has been judged already. */
  #path(text: string): void {
    if (!/^\/|^~([a-z_][\w-]*)?(\/|$)|(^|\/)\.(\.|[?*]|\[\.\])\/|(^|\/)\.\.$/.test(text)) return;
    const written = text.replaceAll(UNKNOWN, "…").replaceAll(OUTPUT, "…");
    const plain = written.replace(/(?<=^|\/)\.([?*]|\[\.\])(?=\/)/g, "..");
    // What `..` leads to depends on whether the folder before it is a link.
    const steps = [...plain.matchAll(/(?<=[^./])\/\.\.(?=\/|$)/g)]
      .slice(0, MOST_STEPS_UP)
      .map(({ index }) => plain.slice(0, index));
    for (const folder of this.#folders) {
      for (const path of [plain, ...steps]) this.findings.paths.push({ written, absolute: absolute(folder, path) });
    }
  }
}

function absolute(folder: string, path: string): string {
  if (path.startsWith("~")) return path.replace(/^~(?=[^/])/, "~/../");
  const plain = path.replaceAll(UNKNOWN, "…").replaceAll(OUTPUT, "…");
  return folder.startsWith("~") && !plain.startsWith("/") ? `${folder}/${plain}` : posix.resolve(folder, plain);
}

function isExit(node: SyntaxNode | undefined): boolean {
  return node?.type === "Command" && node.name?.value === "exit";
}
