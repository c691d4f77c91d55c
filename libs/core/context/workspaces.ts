import { resolve } from "node:path";
import type { Logger } from "pino";
import { type Agent, type Config, readVariable, type Settings } from "#core/config";
import { FileCache } from "./file-cache.ts";
import { type AgentFile, type AgentProfile, parseAgentFile, parseSkillFile } from "./markdown.ts";
import { type Excerpt, type PromptInput, renderPrompt, type Skill } from "./prompt.ts";
import { localDate } from "./stamp.ts";
import { CHARS_PER_TOKEN } from "./tokens.ts";

const DAYS_OF_NOTES = 3;
/** How much of a request the workspace's files may fill. */
const FILE_SHARE = 0.5;

/** What agents' workspaces say: profiles, skills and the system prompt. An edit shows in the next call. */
export class Workspaces {
  readonly #config: Config;
  readonly #sharedSkills: [Skill["source"], string][];
  readonly #files: FileCache;
  readonly #log: Logger;

  constructor({ config, home, secretFiles }: Settings, log: Logger) {
    this.#config = config;
    this.#sharedSkills = [
      ["global", resolve(home, "skills")],
      ["builtin", resolve(readVariable(process.env, "BUILTIN_SKILLS")?.value ?? "skills")],
    ];
    this.#files = new FileCache(secretFiles, log);
    this.#log = log;
  }

  profile(agent: Agent): AgentProfile {
    return this.#agentFile(agent)?.profile ?? {};
  }

  /** The skills that the agent may use. Of two with one name, the one nearer the agent wins. */
  skills(agent: Agent): Skill[] {
    return this.#skillFiles(agent).map(({ body: _, ...skill }) => skill);
  }

  /** Empty if the turn profile switches the prompt off and the turn adds nothing of its own. */
  systemPrompt(input: PromptInput): string {
    const { turn_profile } = this.#config.agents.defaults;
    if (turn_profile.system_prompt.mode === "off") return input.extraSection?.toWellFormed() ?? "";

    const { agent, toolRoot = agent.workspace, now } = input;
    const agentFile = this.#agentFile(agent);
    const catalogue = this.#skillFiles(agent);
    const active = [...(agentFile?.profile.skills ?? agent.skills), ...input.activeSkills];
    const privateMemory = toolRoot === agent.workspace ? [] : this.#memory(toolRoot, now, toolRoot);
    const material = {
      name: agentFile?.profile.name ?? (agent.name === agent.id ? "Krill" : agent.name),
      instructions: this.#instructions(agent, agentFile),
      catalogue,
      memory: [...this.#memory(agent.workspace, now), ...privateMemory],
      activeSkills: catalogue.filter(named(active)).map(({ name, body }) => ({ title: `Skill: ${name}`, body })),
    };
    return renderPrompt(input, material, (input.limits.window - input.limits.output) * FILE_SHARE * CHARS_PER_TOKEN);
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
    if (!agentFile) return this.#excerpts(workspace, ["AGENTS.md", "SOUL.md", "USER.md", "IDENTITY.md"]);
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
    for (const [source, root] of [["workspace", `${workspace}/skills`] as const, ...this.#sharedSkills]) {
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

function named(names: string[]): (skill: Skill) => boolean {
  return (skill) => names.some((name) => name.trim().toLowerCase() === skill.name.toLowerCase());
}
