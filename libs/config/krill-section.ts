import { z } from "zod";
import { choice, flag, list, text } from "./fields.ts";

/** The settings that PicoClaw lacks. */
export const KrillSection = z.object({
  shards: z.int().min(1).default(1).describe("Number of activation queues."),
  steering_queue_size: z.int().min(1).default(10).describe("Messages that may wait behind a session's current one."),
  archive_dir: text("Folder of the JSONL sessions. Default: sessions/ in each agent's workspace.")
    .transform((dir) => dir || undefined)
    .optional(),
  idle_evict_sec: z.number().positive().default(3600).describe("Idle time after which a session leaves Redis."),
  workspace_scope: choice(["agent", "session"], "With `session`, each session's tools work in a private folder."),
  exec_network: flag(true, "False cuts isolated `exec` commands off from the network."),
  approval: z
    .object({
      tools: list("Tools that wait for a person's approval."),
      timeout_sec: z.number().positive().default(86_400).describe("How long a call waits before it is denied."),
    })
    .prefault({}),
  tool_modules: list("Modules that define extra tools, relative to the config file."),
  max_parallel_tools: z.int().min(1).default(64).describe("Tools that one executor process runs at once."),
});
