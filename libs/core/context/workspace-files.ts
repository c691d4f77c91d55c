import type { Logger } from "pino";
import type { Agent, Config, Settings } from "#core/config";
import { FileCache } from "./file-cache.ts";
import { type AgentFile, type AgentProfile, parseAgentFile, parseSkillFile, skillName } from "./markdown.ts";
import type { Excerpt, Skill } from "./prompt.ts";
import { skillRoots } from "./skill-roots.ts";
import { localDate } from "./stamp.ts";

const DAYS_OF_NOTES = 3;

export const PROMPT_FILES = ["AGENT.md", "AGENTS.md", "SOUL.md", "USER.md", "IDENTITY.md"];

/** What an agent's workspace gives every one of its sessions. */
export interface WorkspaceContent {
  /** Its path, as tools see it. */
  workspace: string;
  profile: AgentProfile;
  instructions: Excerpt[];
  /** Those that the agent may use. Of two with one name, the one nearer the agent wins. */
  skills: (Skill & { body: string })[];
  memory: Excerpt[];
}

/** Where the prompt's files come from: this disk, or the executors'. `now` picks the daily notes. */
export interface WorkspaceSource {
  profile(agent: Agent): AgentProfile;
  content(agent: Agent, now: Date): WorkspaceContent;
  /** The memory of a session that has a folder of its own. */
  privateMemory(agent: Agent, toolRoot: string, now: Date): Excerpt[];
}

/** Reads workspaces from this disk. */
export class WorkspaceFiles implements WorkspaceSource {
  readonly #config: Config;
  readonly #home: string;
  readonly #files: FileCache;
  readonly #log: Logger;

  constructor({ config, home, secretFiles }: Settings, log: Logger) {
    this.#config = config;
    this.#home = home;
    this.#files = new FileCache(secretFiles, log);
    this.#log = log;
  }

  profile(agent: Agent): AgentProfile {
    return this.#agentFile(agent)?.profile ?? {};
  }

  content(agent: Agent, now: Date): WorkspaceContent {
    const agentFile = this.#agentFile(agent);
    return {
      workspace: agent.workspace,
      profile: agentFile?.profile ?? {},
      instructions: this.#instructions(agent, agentFile),
      skills: this.#skillFiles(agent),
      memory: this.#memory(agent.workspace, now),
    };
  }

  privateMemory({ workspace }: Agent, toolRoot: string, now: Date): Excerpt[] {
    return toolRoot === workspace ? [] : this.#memory(toolRoot, now, toolRoot);
  }

  #agentFile({ workspace }: Agent): AgentFile | undefined {
    const path = `${workspace}/AGENT.md`;
    return this.#files.file(path, (text) => {
      const file = parseAgentFile(text);
      if (file.fault)
        this.#log.warn({ path, reason: file.fault }, "front matter is not valid YAML; the agent gets no tools");
      return file;
    });
  }

  #instructions({ workspace }: Agent, agentFile: AgentFile | undefined): Excerpt[] {
    if (!agentFile) return this.#excerpts(workspace, PROMPT_FILES.slice(1));
    const own = agentFile.body ? [{ title: "AGENT.md", body: agentFile.body }] : [];
    return [...own, ...this.#excerpts(workspace, ["SOUL.md", "USER.md"])];
  }

  #memory(root: string, now: Date, within?: string): Excerpt[] {
    const notes = Array.from({ length: DAYS_OF_NOTES }, (_, daysAgo) => {
      const day = localDate(new Date(now.getFullYear(), now.getMonth(), now.getDate() - daysAgo)).replaceAll("-", "");
      return `memory/${day.slice(0, 6)}/${day}.md`;
    });
    return this.#excerpts(root, ["memory/MEMORY.md", ...notes], within);
  }

  #excerpts(root: string, names: string[], within?: string): Excerpt[] {
    return names.flatMap((title) => {
      const body = this.#files.file(`${root}/${title}`, (text) => text.trim(), within);
      return body ? { title, body } : [];
    });
  }

  #skillFiles({ workspace }: Agent): (Skill & { body: string })[] {
    const { mode, allow } = this.#config.agents.defaults.turn_profile.skills;
    if (mode === "off" || !this.#config.tools.skills.enabled) return [];

    const found = new Map<string, Skill & { body: string }>();
    for (const [source, root] of skillRoots(this.#home, workspace)) {
      for (const folder of this.#files.folder(root)) {
        const location = `${root}/${folder}/SKILL.md`;
        const file = this.#files.file(location, (text) => parseSkillFile(text, location));
        if (file && !found.has(file.name.toLowerCase()))
          found.set(file.name.toLowerCase(), { ...file, location, source });
      }
    }
    return mode === "custom" ? [...found.values()].filter(named(allow)) : [...found.values()];
  }
}

export function named(names: string[]): (skill: Skill) => boolean {
  return (skill) => names.some((name) => skillName(name).toLowerCase() === skill.name.toLowerCase());
}
