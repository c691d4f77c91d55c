import type { Logger } from "pino";
import { type Agent, type Config, isPublic, type Settings } from "#core/config";
import type { AgentProfile } from "./markdown.ts";
import { type PromptInput, renderPrompt, type Skill } from "./prompt.ts";
import { CHARS_PER_TOKEN } from "./tokens.ts";
import { named, WorkspaceFiles, type WorkspaceSource } from "./workspace-files.ts";

/** How much of a request the workspace's files may fill. */
const FILE_SHARE = 0.5;

/** What agents' workspaces say: profiles, skills and the system prompt. An edit shows in the next call. */
export class Workspaces {
  readonly #config: Config;
  readonly #source: WorkspaceSource;

  constructor(settings: Settings, log: Logger, source: WorkspaceSource = new WorkspaceFiles(settings, log)) {
    this.#config = settings.config;
    this.#source = source;
  }

  profile(agent: Agent): AgentProfile {
    return this.#source.profile(agent);
  }

  /** The skills that the agent may use. */
  skills(agent: Agent): Skill[] {
    return this.#source.content(agent, new Date()).skills.map(({ body: _, ...skill }) => skill);
  }

  /** Empty if the turn profile switches the prompt off and the turn adds nothing of its own. */
  systemPrompt(input: PromptInput): string {
    const { turn_profile } = this.#config.agents.defaults;
    if (turn_profile.system_prompt.mode === "off") return input.extraSection?.toWellFormed() ?? "";

    const { agent, toolRoot = agent.workspace, now } = input;
    const { workspace, profile, instructions, skills, memory } = this.#source.content(agent, now);
    const hidesPaths = isPublic(this.#config);
    const active = [...(profile.skills ?? agent.skills), ...input.activeSkills];
    const material = {
      name: profile.name ?? (agent.name === agent.id ? "Krill" : agent.name),
      instructions,
      catalogue: skills,
      // Anybody could write the shared memory before the audience was public.
      memory: [...(hidesPaths ? [] : memory), ...this.#source.privateMemory(agent, toolRoot, now)],
      activeSkills: skills.filter(named(active)).map(({ name, body }) => ({ title: `Skill: ${name}`, body })),
    };
    // The model is told the paths that its tools see, which may be on another host.
    const places = { agent: { ...agent, workspace }, toolRoot: workspace + toolRoot.slice(agent.workspace.length) };
    const room = (input.limits.window - input.limits.output) * FILE_SHARE * CHARS_PER_TOKEN;
    return renderPrompt({ ...input, ...places, hidesPaths }, material, room);
  }
}
