import { z } from "zod";
import { amount, choice, count, flag, foldCase, identifier, list, optionalCount, text } from "./fields.ts";

/** Written as a name, or as a name with fallbacks. */
const ModelChoice = z.union([
  z
    .string()
    .trim()
    .transform((primary) => ({ primary, fallbacks: [] as string[] })),
  z.object({ primary: text("A name in model_list."), fallbacks: list("Tried in order when it fails.") }),
]);

const switchable = z.object({
  mode: choice(["default", "off"], "`off` leaves this part out."),
  allow: list("Not used."),
});
const selectable = z.object({
  mode: choice(["default", "off", "custom"], "`off` allows none; `custom` allows those listed."),
  allow: list("The names that `custom` allows."),
});

const TurnProfile = z
  .object({
    enabled: flag(false, "Apply the modes below to every turn."),
    history: switchable.prefault({}),
    system_prompt: switchable.prefault({}),
    skills: selectable.prefault({}),
    tools: selectable.prefault({}),
  })
  // Readers then need to look at a mode only.
  .overwrite((profile) => {
    if (profile.enabled) return profile;
    const part = { mode: "default" as const, allow: [] };
    return { enabled: false, history: part, system_prompt: part, skills: part, tools: part };
  });

const SubTurnLimits = z.object({
  max_depth: count(3, "A turn this deep cannot spawn. The root turn has depth 0."),
  max_concurrent: count(5, "Running children per parent turn."),
  concurrency_timeout_sec: amount(30, "How long a spawn waits for a free slot."),
  default_timeout_minutes: amount(5, "Run time of one child."),
  default_token_budget: count(0, "Tokens that one child may use. 0: no limit."),
});

const Defaults = z.object({
  workspace: text("The folder that tools work in. Default: workspace/ in the home."),
  restrict_to_workspace: flag(true, "Refuse tool paths that leave the workspace."),
  allow_read_outside_workspace: flag(false, "Let read_file and list_dir leave the workspace."),
  model_name: text("The model to use: a name in model_list."),
  model_fallbacks: list("Models tried in order when it fails."),
  provider: text("The provider of model references that have no prefix. Default: openai."),
  image_model: text("The model for turns with images."),
  image_model_fallbacks: list("Models tried in order when the image model fails."),
  max_tokens: optionalCount("Output limit of one model call, if the model allows as much. 0 means 8192.", 8192),
  context_window: optionalCount("The context size in tokens. Default: each model's own."),
  temperature: z.number().min(0).optional().describe("Sampling temperature. Default: the provider's."),
  max_tool_iterations: count(50, "Model calls in one turn. 0 means 20.", 20),
  summarize_message_threshold: count(20, "Summarise a history with more messages than this."),
  summarize_token_percent: count(75, "Summarise a history that fills this share of its budget."),
  steering_mode: z
    .preprocess(foldCase, z.enum(["one-at-a-time", "all"]).catch("one-at-a-time"))
    .default("one-at-a-time")
    .describe("How many waiting messages a running turn takes at each poll."),
  max_parallel_turns: count(64, "Turns that one worker process runs at once. 0 means 1.", 1),
  max_llm_retries: count(2, "Retries of a failed model call."),
  llm_retry_backoff_secs: amount(2, "Retry n waits n times this long."),
  max_media_size: count(20_971_520, "The largest media file, in bytes."),
  subturn: SubTurnLimits.prefault({}),
  tool_feedback: z
    .object({
      enabled: flag(false, "Announce each tool call in the chat."),
      max_args_length: count(300, "Characters of the arguments to show."),
      separate_messages: flag(false, "Send one message per call."),
    })
    .prefault({}),
  split_on_marker: flag(false, "Split replies at <|[SPLIT]|>."),
  routing: z
    .object({
      enabled: flag(false, "Send simple messages to a lighter model."),
      light_model: text("A name in model_list."),
      threshold: amount(0.35, "Messages that score below this, from 0 to 1, are simple."),
    })
    .prefault({}),
  context_manager: text("Only `legacy` is served."),
  context_manager_config: z.unknown().optional().describe("Accepted and not used."),
  turn_profile: TurnProfile.prefault({}),
});

const AgentEntry = z.object({
  id: text("Lower-case letters, digits, `_` and `-`."),
  default: flag(false, "This agent takes the messages that no rule matches."),
  name: text("A name for people."),
  workspace: text("Default: workspace-<id> beside the default workspace."),
  model: ModelChoice.optional(),
  skills: list("Skills that are always active."),
  subagents: z
    .object({ allow_agents: list("Agents that this one may spawn; `*` for any."), model: ModelChoice.optional() })
    .prefault({}),
});

const selector = identifier.optional();

const DispatchRule = z.object({
  name: text("Shown in the route that hooks see."),
  agent: text("The agent that takes matching messages."),
  when: z
    .object({
      channel: selector,
      account: selector,
      space: selector,
      chat: selector,
      topic: selector,
      sender: selector,
      mentioned: z.boolean().optional(),
    })
    .prefault({}),
  session_dimensions: list("Replaces session.dimensions for matching messages."),
});
export type DispatchRule = z.infer<typeof DispatchRule>;

export const AgentsSection = z.object({
  defaults: Defaults.prefault({}),
  list: z.array(AgentEntry).default([]),
  dispatch: z.object({ rules: z.array(DispatchRule).default([]) }).prefault({}),
});

export const DIMENSIONS = ["space", "chat", "topic", "sender"] as const;

const DM_SCOPES: Record<string, string[]> = {
  "per-channel-peer": ["chat", "sender"],
  "per-channel": ["chat"],
  "per-peer": ["sender"],
};

export const SessionSection = z
  .object({
    dimensions: z.array(z.string()).default(["chat"]).describe("What splits sessions: space, chat, topic, sender."),
    identity_links: z.record(z.string(), z.array(identifier)).default({}).describe("Sender ids that are one person."),
    dm_scope: text("Stands in for an empty `dimensions`: per-channel-peer, per-channel, per-peer or global."),
  })
  .overwrite((session) =>
    session.dimensions.length > 0
      ? session
      : { ...session, dimensions: DM_SCOPES[session.dm_scope.toLowerCase()] ?? [] },
  );
