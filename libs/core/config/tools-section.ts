import { z } from "zod";
import { errorText } from "#core/protocol";
import { amount, choice, count, flag, list, stringMap, text } from "./fields.ts";
import { compilePattern } from "./pattern.ts";

const Re2Source = z.string().superRefine((source, context) => {
  try {
    compilePattern(source);
  } catch (error) {
    context.addIssue(errorText(error));
  }
});

function patterns(description: string): z.ZodDefault<z.ZodArray<z.ZodString>> {
  return z.array(Re2Source).default([]).describe(description);
}

const On = z.object({ enabled: flag(true, "Offer this tool to the model.") });
const Off = z.object({ enabled: flag(false, "Offer this tool to the model.") });

export const SEARCH_ENGINES = ["perplexity", "brave", "searxng", "tavily", "duckduckgo"] as const;
export type SearchEngine = (typeof SEARCH_ENGINES)[number];
export const UNSERVED_ENGINES = ["kagi", "gemini", "glm_search", "baidu_search", "sogou"] as const;

const Engine = z.looseObject({
  enabled: flag(false, "Search with this back end."),
  api_key: text("One key."),
  api_keys: z
    .union([z.array(z.string()), z.string().transform((keys) => keys.split(","))])
    .default([])
    .describe("Keys, tried in turn."),
  base_url: text("Its address, if not the usual one. SearXNG has no usual one."),
  max_results: count(5, "Results of one search, up to 10.", 10),
});
const UnservedEngine = z.looseObject({ enabled: z.boolean().optional() }).optional().describe("Not served.");

function each<Name extends string, Value>(names: readonly Name[], value: Value): Record<Name, Value> {
  return Object.fromEntries(names.map((name) => [name, value])) as Record<Name, Value>;
}

/** What a back end lacks, if anything. */
export function searchFault(name: SearchEngine, { api_keys, base_url }: z.infer<typeof Engine>): string | undefined {
  if ((base_url || name === "searxng") && !(/^https?:/i.test(base_url) && URL.canParse(base_url)))
    return "an http(s) URL in base_url";
  return name === "searxng" || name === "duckduckgo" || api_keys.length > 0 ? undefined : "a key in api_keys";
}

const Web = On.extend({
  provider: text("The search back end to use if it is ready. Default: the first that is."),
  prefer_native: flag(true, "Accepted and not used."),
  proxy: text("Proxy URL for web_fetch and web_search. Default: the environment's."),
  format: z.string().trim().toLowerCase().default("plaintext").describe("What web_fetch makes of HTML."),
  fetch_limit_bytes: count(10_485_760, "The largest body that web_fetch reads."),
  private_host_whitelist: z
    .union([z.array(z.string()), z.string().transform((hosts) => hosts.split(/[\s,]+/).filter(Boolean))])
    .default([])
    .describe("Private addresses and ranges that web_fetch may reach."),
  ...each(SEARCH_ENGINES, Engine.prefault({})),
  ...each(UNSERVED_ENGINES, UnservedEngine),
});

const McpServer = z
  .object({
    enabled: flag(false, "Connect to this server."),
    type: z
      .string()
      .trim()
      .toLowerCase()
      .overwrite((type) => type.replace(/^streamable[-_]?http$/, "http"))
      .pipe(z.enum(["", "stdio", "http", "sse"]))
      .default("")
      .describe("stdio, http or sse. Default: sse with a url, else stdio."),
    command: text("The program of a stdio server."),
    args: list("Its arguments."),
    env: stringMap("Variables added to its environment."),
    env_file: text("A file of KEY=value lines, relative to the workspace."),
    url: text("The address of a remote server."),
    headers: stringMap("Sent with each request to a remote server."),
    forward_caller: flag(false, "Tell the server who calls, with the message's `context`, in `_meta`."),
    oauth: z
      .object({
        grant: choice(["authorization_code", "client_credentials"], "Whether a person logs in, or Krill as itself."),
        client_id: text("Default: Krill registers itself."),
        client_secret: text("The secret of that client."),
        scope: text("Default: what the server asks for."),
        redirect_port: count(0, "The loopback port that a login returns to. Default: any."),
      })
      .prefault({}),
    deferred: z.boolean().optional().describe("False keeps this server's tools visible when discovery is on."),
  })
  .transform((server) => ({ ...server, type: server.type || (server.url ? ("sse" as const) : ("stdio" as const)) }));
export type McpServerConfig = z.infer<typeof McpServer>;

const Mcp = z.object({
  enabled: flag(false, "Offer the tools of MCP servers."),
  max_inline_text_chars: count(16_384, "Longer results are saved to a file in the workspace."),
  discovery: z
    .object({
      enabled: flag(false, "Hide MCP tools until the model searches for them."),
      ttl: count(5, "Tool rounds for which a found tool stays visible."),
      max_search_results: count(5, "Tools that one search reveals."),
      use_bm25: flag(true, "Offer search by keywords."),
      use_regex: flag(false, "Offer search by pattern."),
    })
    .prefault({}),
  servers: z.record(z.string(), McpServer).default({}),
});

export const ToolsSection = z.object({
  allow_read_paths: patterns("Paths outside the workspace that tools may read."),
  allow_write_paths: patterns("Paths outside the workspace that tools may write."),
  filter_sensitive_data: flag(true, "Replace configured secrets in tool results with [FILTERED]."),
  filter_min_length: count(8, "Shorter results are not scanned for secrets."),
  read_file: On.extend({
    mode: choice(["bytes", "lines"], "Whether the model pages by byte offset or by line."),
    max_read_file_size: count(65_536, "Bytes returned by one call."),
  }).prefault({}),
  write_file: On.prefault({}),
  edit_file: On.prefault({}),
  append_file: On.prefault({}),
  list_dir: On.prefault({}),
  exec: On.extend({
    enable_deny_patterns: flag(true, "Refuse commands that look dangerous."),
    allow_remote: flag(true, "False limits exec to the channels cli, system and subagent."),
    timeout_seconds: amount(60, "Run time of one command. 0: no limit.", 0),
    max_background_jobs: count(8, "Background jobs that one session may run at once. 0: none.", 0),
    custom_deny_patterns: patterns("More commands to refuse."),
    custom_allow_patterns: patterns("Commands exempt from the deny patterns."),
  }).prefault({}),
  message: On.extend({ media_enabled: flag(false, "Let the tool attach files.") }).prefault({}),
  send_file: On.prefault({}),
  load_image: On.prefault({}),
  web: Web.prefault({}),
  web_fetch: On.prefault({}),
  spawn: On.prefault({}),
  subagent: On.prefault({}),
  spawn_status: Off.prefault({}),
  skills: On.loose().prefault({}),
  mcp: Mcp.prefault({}),
  media_cleanup: z
    .object({
      enabled: flag(true, "Delete old media files."),
      max_age_minutes: amount(30, "Age at which a file is deleted."),
      interval_minutes: amount(5, "Time between sweeps."),
    })
    .prefault({}),
  cron: On.extend({
    exec_timeout_minutes: amount(5, "Time limit of a scheduled command. 0: none.", 0),
    allow_command: flag(true, "False makes the model confirm each command that it schedules."),
  })
    .loose()
    .prefault({}),
  find_skills: On.prefault({}),
  install_skill: On.prefault({}),
  reaction: On.prefault({}),
  send_tts: Off.prefault({}),
  i2c: Off.prefault({}),
  spi: Off.prefault({}),
  serial: Off.prefault({}),
});
