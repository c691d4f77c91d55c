import { basename, dirname, join } from "node:path";
import type { Agent } from "#core/config";
import type { InboundContext } from "#core/protocol";
import { fairLimit, shorten } from "./shorten.ts";
import { STAMP_RULE } from "./stamp.ts";

export interface Skill {
  name: string;
  description: string;
  /** The path of its SKILL.md. */
  location: string;
  source: "workspace" | "global" | "builtin";
}

export interface PromptInput {
  agent: Agent;
  /** The folder that the tools work in, if it is not the agent's workspace. */
  toolRoot?: string;
  /** The tools see the agent's files at fixed paths, and the prompt names none of the server's. */
  hidesPaths?: boolean;
  /** Unless the session spans several chats, in which case each message names its own. */
  chat?: Pick<InboundContext, "channel" | "chat_id">;
  /** Picks the daily notes. The prompt does not show it. */
  now: Date;
  limits: { window: number; output: number };
  summary: string;
  /** Skills switched on for this turn, besides the agent's own. */
  activeSkills: string[];
  spawnable: { id: string; name: string; description?: string }[];
  /** From MCP servers. */
  toolInstructions?: Excerpt[];
  extraSection?: string;
}

export interface Excerpt {
  title: string;
  body: string;
}

/** What the workspace contributes to a prompt. */
export interface PromptMaterial {
  name: string;
  instructions: Excerpt[];
  catalogue: Skill[];
  memory: Excerpt[];
  activeSkills: Excerpt[];
}

/**
 * The parts run from those that never change to those that change most often, because providers cache by prefix.
 * Files share `maxFileChars`, so that one that has grown out of hand cannot make every request overflow.
 */
export function renderPrompt(input: PromptInput, material: PromptMaterial, maxFileChars: number): string {
  const { name, instructions, catalogue, memory, activeSkills } = material;
  const sizes = [...instructions, ...memory, ...activeSkills].map(({ body }) => body.length);
  const limit = fairLimit(sizes, maxFileChars);
  const quote = (excerpts: Excerpt[]): string =>
    excerpts.map(({ title, body }) => `## ${title}\n\n${shorten(body, limit)}`).join("\n\n");

  const parts = [
    identity(
      name,
      input.hidesPaths ? OWN_PLACES : places(input.toolRoot ?? input.agent.workspace, input.agent.workspace),
    ),
    quote(instructions),
    section(
      "# Skills\n\nTo use a skill, read its SKILL.md with read_file.",
      catalogue.map((skill) => describeSkill(skill, input)).join("\n"),
    ),
    section("# MCP Servers\n\nWhat each says about using its own tools.", quote(input.toolInstructions ?? [])),
    section("# Memory", quote(memory)),
    section("# Active Skills\n\nFollow these where they apply.", quote(activeSkills)),
    section("# Agents\n\nYou may hand work to these, by id.", input.spawnable.map(describeAgent).join("\n")),
    input.extraSection,
    situation(input),
    section(SUMMARY_LEAD, input.summary.trim()),
  ];
  return parts.filter(Boolean).join("\n\n---\n\n").toWellFormed();
}

const SESSION_HEADING = "# Current Session\n";
const SUMMARY_LEAD =
  "CONTEXT_SUMMARY: This is an approximate summary of the earlier conversation. Where the messages differ, trust them.";

function section(heading: string, body: string): string {
  return body && `${heading}\n\n${body}`;
}

const OWN_PLACES = `Your workspace is private to this person or group. Relative paths start there.
- Long-term memory: memory/MEMORY.md
- Daily notes: memory/YYYYMM/YYYYMMDD.md
- Skills, read-only: /skills/<name>/SKILL.md`;

function places(toolRoot: string, workspace: string): string {
  return `Your workspace is ${toolRoot}
- Long-term memory: ${join(toolRoot, "memory", "MEMORY.md")}
- Daily notes: ${join(toolRoot, "memory", "YYYYMM", "YYYYMMDD.md")}
- Skills: ${join(workspace, "skills", "<name>", "SKILL.md")}`;
}

function identity(name: string, places: string): string {
  return `# Identity

You are ${name}, a helpful assistant that works with tools.

${places}

Ground rules:
1. To act, call a tool. Never claim an action that you did not take.
2. Be accurate and brief, and say so when you are unsure.
3. Write what is worth remembering to your long-term memory.
4. ${STAMP_RULE}`;
}

function describeSkill({ name, description, location, source }: Skill, { hidesPaths }: PromptInput): string {
  const path = hidesPaths ? `/skills/${basename(dirname(location))}/SKILL.md` : location;
  return `- ${name}: ${description} (${source}, ${path})`;
}

function describeAgent({ id, name, description }: PromptInput["spawnable"][number]): string {
  return `- ${id} (${name})${description ? `: ${description}` : ""}`;
}

function situation({ chat }: PromptInput): string {
  const where = chat ? [`Channel: ${chat.channel}`, `Chat ID: ${chat.chat_id.replace(/\s+/g, " ")}`] : [];
  return [SESSION_HEADING, `Platform: ${process.platform} ${process.arch}`, ...where].join("\n");
}

/** How much of a system prompt is the same for the agent's other sessions. */
export function sharedLength(prompt: string): number {
  const at = prompt.indexOf(SESSION_HEADING);
  return at > 0 ? at : prompt.length;
}
