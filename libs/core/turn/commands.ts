import { z } from "zod";
import { type Config, isOperator } from "#core/config";
import { KrillError, type Speaker, senderId } from "#core/protocol";

/** Commands that only report are answered at once, even during a turn. The others wait until it ends. */
const REPORTS = ["help", "start", "context", "show", "list", "check", "subagents"] as const;
const ACTIONS = ["stop", "clear", "btw", "use", "switch", "reload"] as const;

export const Command = z.object({ name: z.enum([...REPORTS, ...ACTIONS]), args: z.string() });
export type Command = z.infer<typeof Command>;

/** What may follow each name when commands are read strictly. After any other, nothing may. */
const USAGE: Partial<Record<Command["name"], RegExp>> = {
  show: /^(model|channel|agents|mcp( \S+)?)?$/i,
  list: /^(models|channels|agents|skills|mcp)?$/i,
  check: /^(channel( \S+)?)?$/i,
  switch: /^(model( (to )?\S+)?|model to .+)?$/i,
  btw: /^/,
  use: /^/,
};

/** These affect other people, or choose what the operator pays for. */
const FOR_OPERATORS: Command["name"][] = ["reload", "switch"];

/**
 * Reads `/name args`, `!name args` or `/name@bot args`. Anything else, an unknown name too, is for the model.
 * If `strict`, so is a sentence that only starts like a command, such as "!clear this up for me".
 */
export function parseCommand(content: string, { strict = false } = {}): Command | undefined {
  const [head, word = ""] = /^\s*[/!]([a-z]+)(?:@\S*)?(?=\s|$)/i.exec(content) ?? [];
  const name = [...REPORTS, ...ACTIONS].find((known) => known === word.toLowerCase());
  if (!head || !name) return undefined;
  const args = content.slice(head.length).trim();
  return !strict || (USAGE[name] ?? /^$/).test(args.replace(/\s+/g, " ")) ? { name, args } : undefined;
}

export function checkOperator(config: Config, { name }: Command, speaker: Speaker): void {
  if (!FOR_OPERATORS.includes(name) || isOperator(config, speaker.channel, senderId(speaker))) return;
  throw new KrillError("forbidden", `/${name} is for operators. They are listed in krill.operators.`);
}

export function isReport({ name }: Command): boolean {
  return REPORTS.some((report) => report === name);
}
