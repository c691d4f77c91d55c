import { z } from "zod";
import { choice, flag, foldCase, list, text } from "./fields.ts";

function optionalLimit(meaning: string): z.ZodDefault<z.ZodInt> {
  return z.int().min(0).default(0).describe(`${meaning} 0 means no limit.`);
}

function dollarLimit(meaning: string): z.ZodDefault<z.ZodNumber> {
  return z.number().min(0).max(1e6).default(0).describe(`${meaning} 0 means no limit.`);
}

const Operator = z.string().regex(/^\s*[\w-]+\s*:\s*\S/, "must be <channel>:<sender_id>, such as telegram:1234");

const CorsOrigin = z
  .string()
  .trim()
  .toLowerCase()
  .overwrite((origin) => origin.replace(/\/$/, "").replace(/^(http:.*):80$|^(https:.*):443$/, "$1$2"))
  .regex(
    /^(\*|[a-z][a-z0-9+.-]*:\/\/[^/\s*]+)$/,
    "must be an origin with no path, such as https://app.example.com, or *",
  );

/** The settings that PicoClaw lacks. */
export const KrillSection = z.object({
  audience: z
    .preprocess(foldCase, z.enum(["personal", "public"]).optional())
    .optional()
    .describe("`public` keeps people apart, and is safe for strangers. Default: `personal`."),
  operators: z.array(Operator).default([]).describe("Who may use /reload and /switch under `public`."),
  cors_origins: z.array(CorsOrigin).default([]).describe("Origins whose pages may call the HTTP API."),
  ignore_v1_options: flag(false, "True makes /v1/chat/completions ignore system messages, tools and response_format."),
  shards: z.int().min(1).default(1).describe("Number of activation queues."),
  steering_queue_size: z.int().min(1).default(10).describe("Messages that may wait behind a session's current one."),
  archive_dir: text("Folder of the JSONL sessions. Default: sessions/ in each agent's workspace.")
    .transform((dir) => dir || undefined)
    .optional(),
  idle_evict_sec: z.number().positive().default(3600).describe("Idle time after which a session leaves Redis."),
  workspace_scope: choice(
    ["agent", "session", "person"],
    "Who shares a folder and its memory. Default under `public`: `person`.",
  ),
  exec_network: flag(true, "False, the default under `public`, cuts `exec` off from the network."),
  approval: z
    .object({
      tools: list("Tools that wait for a person's approval."),
      timeout_sec: z
        .number()
        .positive()
        .default(86_400)
        .describe("How long a call waits for a person, or for a caller's tool."),
    })
    .prefault({}),
  tool_modules: list("Modules that define extra tools, relative to the config file."),
  max_parallel_tools: z.int().min(1).default(64).describe("Tools that one executor process runs at once."),
  lock_sec: z.number().min(0.5).default(8).describe("Silence after which a frozen worker's jobs go to another."),
  drain_timeout_sec: z.number().min(0).default(75).describe("How long SIGTERM waits for model calls and tools."),
  stream_replicas: z.int().min(1).max(5).default(1).describe("Copies of each JetStream stream that Krill creates."),
  stream_mb: z
    .int()
    .min(16)
    .default(8192)
    .describe("Megabytes that the streams Krill creates may hold together, if NATS has that much."),
  keep_requests: flag(true, "Keeps each model request and its reply for a day, for the console."),
  trusted_channels: list("Channels that may reach other channels' chats, sessions and media. `*` means all."),
  limits: z
    .object({
      message_bytes: z.int().min(1).default(1_048_576).describe("Size of an inbound message, its media aside."),
      json_depth: z.int().min(2).default(64).describe("Nesting of an inbound message or control request."),
      backlog: z.int().min(1).default(100_000).describe("Sessions that may wait for a worker before input is refused."),
      messages_per_sender_per_minute: optionalLimit("Messages from one sender in one channel. Under `public`: 60."),
      disk_mb_per_person: optionalLimit("Size of a private folder, and of a day's uploads. Under `public`: 100."),
      schedules_per_person: optionalLimit("Scheduled jobs of one sender. Under `public`: 20."),
      schedule_pause_sec: optionalLimit("The least time between two runs of a job. Under `public`: 60."),
      usd_per_sender_per_day: dollarLimit("What one sender's model calls may cost in a UTC day."),
      usd_per_account_per_day: dollarLimit("The same for one `account` of a channel."),
      model_calls_per_message: z
        .int()
        .min(1)
        .optional()
        .describe("Model calls for all that one message causes. Default: 1000, or 20 times max_tool_iterations."),
      follow_up_depth: z
        .int()
        .min(0)
        .default(5)
        .describe("Follow-up turns in a row, each for work that the last began."),
      subturns_per_session: z
        .int()
        .min(1)
        .optional()
        .describe("SubTurns that run at once for one session. Default: five eighths of max_parallel_turns."),
      tokens_per_turn: optionalLimit("Tokens for one message: its turn, SubTurns, follow-up turns and summaries."),
      tokens_per_session_per_day: optionalLimit("Tokens that a session may use in a UTC day."),
    })
    .prefault({}),
});
