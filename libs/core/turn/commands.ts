import { z } from "zod";

/** Commands that only report are answered at once, even during a turn. The others wait until it ends. */
const REPORTS = ["help", "start", "context", "show", "list", "check", "subagents"] as const;
const ACTIONS = ["stop", "clear", "btw", "use", "switch", "reload"] as const;

export const Command = z.object({ name: z.enum([...REPORTS, ...ACTIONS]), args: z.string() });
export type Command = z.infer<typeof Command>;

/** Reads `/name args`, `!name args` or `/name@bot args`. Anything else, an unknown name too, is for the model. */
export function parseCommand(content: string): Command | undefined {
  const [head, word = ""] = /^\s*[/!]([a-z]+)(?:@\S*)?(?=\s|$)/i.exec(content) ?? [];
  const name = [...REPORTS, ...ACTIONS].find((known) => known === word.toLowerCase());
  return head && name ? { name, args: content.slice(head.length).trim() } : undefined;
}

export function isReport({ name }: Command): boolean {
  return REPORTS.some((report) => report === name);
}
