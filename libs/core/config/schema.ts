import { z } from "zod";
import { AgentsSection, SessionSection } from "./agents-section.ts";
import { amount, choice, count, flag, foldCase, ignored, list, optionalCount, stringMap, text } from "./fields.ts";
import { KrillSection } from "./krill-section.ts";
import { ToolsSection } from "./tools-section.ts";

export const CONFIG_VERSION = 3;

export const THINKING_LEVELS = ["off", "low", "medium", "high", "xhigh", "adaptive"] as const;

/** As in PicoClaw, an unknown level is no error. It gets a warning. */
const knownLevel = (value: unknown): unknown => THINKING_LEVELS.find((level) => level === foldCase(value));

const dollars = z.number().min(0).optional();
const Price = z.object({ input: dollars, cached_input: dollars, cache_write: dollars, output: dollars });

const ModelEntry = z.object({
  model_name: text("The name that agents refer to. Entries that share one take turns."),
  model: text("The model id, usually as <provider>/<id>."),
  provider: text("If set, `model` is sent as written."),
  api_base: text("Default: the provider's own address. For Bedrock, a region will do."),
  api_keys: list("Plain text, file://<name> or enc://<base64>. Later keys are fallbacks."),
  api_key: z.string().optional().describe("One key; joins api_keys."),
  fallbacks: list("Models tried in order when this one fails."),
  request_timeout: amount(0, "Seconds of silence. Default: 120, or 300 for a model that thinks in silence."),
  context_window: optionalCount("The model's context size in tokens. Default: what Krill knows of it."),
  max_tokens: optionalCount("The model's output limit. Default: what Krill knows of it."),
  price: Price.optional().describe("US dollars for a million tokens. Default: what Krill knows of the model."),
  rpm: count(0, "Requests a minute. 0: no limit."),
  max_tokens_field: text("The request field that carries the output limit."),
  thinking_level: z.preprocess(knownLevel, z.enum(THINKING_LEVELS).optional()).optional(),
  extra_body: z.record(z.string(), z.unknown()).default({}).describe("Merged into each request."),
  custom_headers: stringMap("Sent with each request."),
  user_agent: text("The User-Agent header."),
  proxy: text("Proxy URL."),
  workspace: text("Where a CLI provider runs. Default: the agent's workspace."),
  streaming: z.object({ enabled: flag(false, "Accepted and not used: every call is streamed.") }).prefault({}),
  auth_method: text("Stored logins (oauth, token) are not served yet."),
  connect_mode: text("Accepted and not used."),
  tool_schema_transform: text("Accepted and not used."),
  enabled: z.boolean().optional().describe("Accepted and not used."),
});
export type ModelEntry = z.infer<typeof ModelEntry> & {
  /** Why the entry's keys could not be read. It stops this model only, and only when it is chosen. */
  secretFault?: string;
};

const mounting = {
  enabled: flag(false, "Mount this hook."),
  priority: z.int().default(0).describe("Lower runs first."),
};

const BuiltinHook = z.object({
  ...mounting,
  module: text("The module whose default export makes the hook, relative to the config file."),
  config: z.unknown().optional().describe("Passed to the hook's factory."),
});

const ProcessHook = z.object({
  ...mounting,
  // Checked when the hook is mounted, so that a disabled entry cannot stop start-up.
  transport: z
    .string()
    .trim()
    .toLowerCase()
    .overwrite((transport) => transport || "stdio")
    .default("stdio")
    .describe("stdio or nats."),
  command: list("The program and its arguments. No shell reads them."),
  subject: text("The NATS subject that a `nats` hook answers on."),
  dir: text("The working directory, relative to the config file."),
  env: stringMap("Variables added to the hook's environment."),
  observe: list("Event kinds to be told of; `*` for all."),
  intercept: list("Any of before_llm, after_llm, before_tool, after_tool, approve_tool."),
});
export type ProcessHookConfig = z.infer<typeof ProcessHook>;

const HooksSection = z.object({
  enabled: flag(true, "False mounts none of the hooks below."),
  defaults: z
    .object({
      observer_timeout_ms: count(500, "Time an observer has for one event."),
      interceptor_timeout_ms: count(5000, "Time after which an interceptor is skipped."),
      approval_timeout_ms: count(60_000, "Time after which a silent approver denies."),
    })
    .prefault({}),
  builtins: z.record(z.string(), BuiltinHook).default({}),
  processes: z.record(z.string(), ProcessHook).default({}),
});

const IsolationSection = z.object({
  enabled: flag(false, "Run every child process in a sandbox."),
  expose_paths: z
    .array(
      z.object({
        source: z.string().trim().min(1).describe("An absolute path on the host."),
        target: text("Its path in the sandbox. Default: the same."),
        mode: choice(["ro", "rw"], "Read-only or writable."),
      }),
    )
    .default([]),
});

export const ConfigFile = z.object({
  $schema: z.string().optional(),
  version: z.int().min(0).max(CONFIG_VERSION).default(0).describe("Older versions are upgraded as they load."),
  agents: AgentsSection.prefault({}),
  session: SessionSection.prefault({}),
  model_list: z.array(ModelEntry).default([]),
  tools: ToolsSection.prefault({}),
  hooks: HooksSection.prefault({}),
  isolation: IsolationSection.prefault({}),
  voice: z
    .looseObject({
      model_name: text("The model that transcribes inbound audio."),
      echo_transcription: flag(false, "Also send the transcript to the chat."),
    })
    .prefault({}),
  gateway: z
    .looseObject({
      log_level: choice(["info", "trace", "debug", "warn", "error", "fatal", "silent"], "The least level logged."),
    })
    .prefault({}),
  krill: KrillSection.prefault({}),
  channel_list: ignored.describe("The chat platforms that `krill bridge` serves. See docs/bridges.md."),
  heartbeat: z
    .looseObject({
      enabled: flag(true, "Do the tasks in HEARTBEAT.md at intervals."),
      interval: z
        .number()
        .overwrite((minutes) => (minutes > 0 ? Math.max(minutes, 5) : 30))
        .default(30)
        .describe("Minutes between beats, at least 5."),
    })
    .prefault({}),
  devices: ignored,
  evolution: ignored,
  events: ignored,
  build_info: ignored,
});

/** The file's own shape, with every default filled in and every path absolute. */
export type Config = Omit<z.infer<typeof ConfigFile>, "model_list"> & { model_list: ModelEntry[] };

export function blankModelEntry(fields: Partial<ModelEntry>): ModelEntry {
  return { ...ModelEntry.parse({}), ...fields };
}

export type JsonSchema = z.core.JSONSchema.JSONSchema;

/** What editors check against. The loader also walks it, for unknown keys and environment names. */
export function configJsonSchema(): JsonSchema {
  return { title: "Krill configuration", ...z.toJSONSchema(ConfigFile, { io: "input", target: "draft-7" }) };
}
