import { createRequire } from "node:module";
import { basename, dirname } from "node:path";
import { cutCodePoints, errorText, isObject } from "#core/protocol";

/** What the front matter of AGENT.md says. */
export interface AgentProfile {
  name?: string;
  description?: string;
  model?: string;
  skills?: string[];
  /** Lower-cased allow-list. Absent: all. */
  tools?: string[];
  /** Lower-cased allow-list. Absent: all. */
  mcpServers?: string[];
}

export interface AgentFile {
  profile: AgentProfile;
  body: string;
  /** Why the front matter could not be read. */
  fault?: string;
}

export interface SkillFile {
  name: string;
  description: string;
  body: string;
}

function splitFrontMatter(text: string): { head: string; body: string } {
  const match = /^\s*---[ \t]*\n((?:.*\n)*?)---[ \t]*(?:\n|$)/.exec(text);
  return { head: match?.[1] ?? "", body: text.slice(match?.[0].length).trim() };
}

/** YAML, and so JSON too. */
function parseFields(head: string): Record<string, unknown> {
  if (!head.trim()) return {};
  // Loaded on first use, since many workspaces have no front matter.
  const { parse } = createRequire(import.meta.url)("yaml") as typeof import("yaml");
  const fields: unknown = parse(head, { logLevel: "error" }) ?? {};
  if (!isObject(fields)) throw new Error("expected `key: value` lines");
  return fields;
}

function word(value: unknown): string | undefined {
  return typeof value === "string" || typeof value === "number" ? String(value).trim() || undefined : undefined;
}

function words(value: unknown): string[] | undefined {
  if (value === undefined) return undefined;
  const items: unknown[] = Array.isArray(value) ? value : (word(value)?.split(",") ?? []);
  return items.flatMap((item) => word(item) ?? []);
}

export function parseAgentFile(text: string): AgentFile {
  const { head, body } = splitFrontMatter(text);
  try {
    const fields = parseFields(head);
    const allowList = (value: unknown): string[] | undefined => words(value)?.map((name) => name.toLowerCase());
    const profile = {
      name: word(fields.name),
      description: word(fields.description),
      model: word(fields.model),
      skills: words(fields.skills),
      tools: allowList(fields.tools),
      mcpServers: allowList(fields.mcpServers),
    };
    return { profile, body };
  } catch (error) {
    // The broken text may have been a restriction, so allow nothing.
    return { profile: { tools: [], mcpServers: [] }, body, fault: errorText(error) };
  }
}

/** One word, since a person types it after /use: "Trip Planner" becomes "Trip-Planner". Empty if nothing is left. */
export function skillName(text: string): string {
  return cutCodePoints(text.match(/[\p{L}\p{N}][\p{L}\p{M}\p{N}_.+]*/gu)?.join("-") ?? "", 64);
}

export function parseSkillFile(text: string, path: string): SkillFile {
  if (!text.trim()) throw new Error("it is empty");
  const { head, body } = splitFrontMatter(text);
  const fields = skillFields(head);
  const title = /^# +(.+)/m.exec(body)?.[1]?.trim() ?? "";
  const folder = basename(dirname(path));
  // A title is a name only if it is written as one.
  const name =
    skillName(word(fields.name) ?? (/^[a-z0-9-]{1,64}$/i.test(title) ? title : "")) || skillName(folder) || folder;

  const paragraphs = body.replace(/^#.*/gm, "").split(/\n\s*\n/);
  const description = word(fields.description) ?? paragraphs.find((paragraph) => paragraph.trim()) ?? "";
  return { name, description: cutCodePoints(description.trim().replace(/\s+/g, " "), 1024), body };
}

/** Many published skills have an unquoted colon in their description, which is not YAML but is clear enough. */
function skillFields(head: string): Record<string, unknown> {
  try {
    return parseFields(head);
  } catch {
    return Object.fromEntries([...head.matchAll(/^(\w+): *["']?(.*?)["']?$/gm)].map(([, key, value]) => [key, value]));
  }
}
