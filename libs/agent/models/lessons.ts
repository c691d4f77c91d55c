// Reads from a provider's refusal how the next request must differ.
import { z } from "zod";
import { HISTORY_RULES, type HistoryRule } from "./facts.ts";
import type { AttemptError } from "./failure.ts";
import type { Attempt } from "./types.ts";

/** What a model's refusals have taught. It holds for every session, so the fleet shares it. */
export const Lessons = z.object({
  /** Request fields, by their names on the wire. */
  refusedFields: z.array(z.string()).default([]),
  refusedEfforts: z.array(z.string()).default([]),
  /** It takes tools only while it does not think. */
  toolsForbidThinking: z.boolean().optional(),
  rules: z.array(z.enum(HISTORY_RULES)).catch([]).default([]),
  window: z.number().optional(),
  output: z.number().optional(),
  needsLimit: z.boolean().optional(),
});
export type Lessons = z.infer<typeof Lessons>;

export const NO_LESSONS: Lessons = Lessons.parse({});

/** What the provider has against this one history. Other sessions are not affected. */
export interface Omissions {
  /** How many of the newest images are still sent. */
  images?: number;
  reasoning?: boolean;
  /** Each provider takes only some schemas, and some take none beside tools. */
  format?: boolean;
  /** The most output that the account can pay for at present. */
  output?: number;
}

export type Adjustment = { change: string } & ({ lessons: Partial<Lessons> } | { omit: Omissions });

/** Fields that a request can do without, or can spell another way. */
const OPTIONAL_FIELDS = new Set(
  `max_tokens max_completion_tokens max_output_tokens temperature stream_options stream tool_choice include
  prompt_cache_key cache_control cachePoint block_binding reasoning_effort reasoning_content reasoning_details
  reasoning_split reasoning enable_thinking thinking extra_content`.split(/\s+/),
);

const REFUSAL =
  /unsupported|not support|n't support|unrecogni[sz]ed|unknown (name|field|param)|unexpected|not (permitted|allowed|enabled)|extra_forbidden|is deprecated|only .{1,20} is allowed|verified to stream/i;

/** Refusals that do not name the field by its name. */
const FIELD_WORDINGS: [RegExp, string][] = [
  [/block_binding|thinking-binding-controls|invalid beta flag/i, "block_binding"],
  [/encrypted content is not supported/i, "include"],
  [/prompt caching/i, "cachePoint"],
  [/reasoningEffort/, "reasoning_effort"],
  [/support the provided .tool_choice/i, "tool_choice"],
  [/thinking[_ ]?(level|budget|config)? is not (supported|enabled)|not support thinking/i, "thinkingConfig"],
  [
    /(not|n't) support (tools|tool (use|call)|function call)|(function|tool) calling.? is not (enabled|supported)|support tool use/i,
    "tools",
  ],
];

const RULE_WORDINGS: [RegExp, HistoryRule][] = [
  [/role '?user'? after role '?tool|expected last role|blocks and tool result blocks/i, "no_user_after_tool"],
  [
    /roles must alternate|should alternate|successive user|interleave the user|only user and assistant roles/i,
    "roles_alternate",
  ],
  [
    /system (role|messages?|instruction)s? (is |are )?not (supported|enabled)|(not|n't) support system|developer instruction is not/i,
    "no_system_role",
  ],
  [/tool.?call.?ids?\b.{0,120}(length (of )?9|too long|must be|should be)/i, "short_call_ids"],
  [
    /reasoning_content.{0,80}(must be passed|missing|required)|missing.{0,20}reasoning_content/i,
    "calls_need_reasoning",
  ],
  [/missing a .?thought_signature/i, "calls_need_signature"],
];

const TEXT_ONLY =
  /unknown variant .image_url|(not|n't) support (images?|vision|multi-?modal)( (input|content|block)|\W*$|[.,])|(image (input|content|modality)s?|vision|multi-?modal\w*) (is |are )?not (supported|enabled)|image_url.? is only supported|support image input|not a multi-?modal|data required for image input|content.? must be a string/i;
const NO_STREAMING =
  /verified to stream|in streaming mode|streaming is not supported|(not|n't) support stream(ing)?\b|answered without a stream/i;
const FORMAT =
  /response.?(format|schema|mime)|output.(config|format)|text\.format|json.?(schema|object|mode)|structured.output|grammar/i;
const STALE_REASONING =
  /(invalid|corrupted).{0,12}signature|signature.{0,40}(invalid|not valid)|thinking.{0,80}(cannot be modified|bound|prefix)|encrypted.content.{0,80}(verif|decrypt)|invalid_encrypted/i;
const WINDOW =
  /(?:(?:context|prompt) (?:length|window|size)(?: is| of)?(?: only)?|tokens allowed|n_ctx"?:|token limit:?|while limit is|new_tokens. must be <=) \(?(\d{3,})|> (\d{4,})(?: maximum|,|$)|(\d{4,}) maximum context/i;

/** Undefined if the refusal shows nothing that Krill may change. The caller sees that the change is a new one. */
export function adjustmentFor(error: AttemptError, attempt: Attempt): Adjustment | undefined {
  const { status, body = "", sent = "" } = error.details;
  if (error.kind === "too_large" || error.kind === "billing") return forAccount(error, attempt);
  if (!["other", "server_error", "output_limit", "context_overflow", "unknown_model", "auth"].includes(error.kind))
    return;
  if (status === undefined || status === 401) return undefined;
  const said = body.replace(/\\(?=")/g, "");
  if (NO_STREAMING.test(said)) {
    return {
      change: "it is asked without a stream",
      lessons: { refusedFields: [...attempt.lessons.refusedFields, "stream"] },
    };
  }
  if (attempt.request.responseFormat && status < 500 && FORMAT.test(said)) {
    return { change: "the answer's format is asked for in the prompt alone", omit: { format: true } };
  }
  return (
    forImages(error, attempt) ??
    (error.kind === "context_overflow" ? forWindow(error) : undefined) ??
    forHistory(said, attempt) ??
    forEffort(said, attempt) ??
    (status < 500 && error.kind !== "context_overflow"
      ? (forField(said, sent, attempt) ?? forOutput(error, attempt))
      : undefined)
  );
}

/** Some providers count the output limit against a rate limit or the balance, before any output is made. */
function forAccount({ message }: AttemptError, { request }: Attempt): Adjustment | undefined {
  const affordable = Number(/can only afford (\d+)/.exec(message)?.[1]);
  if (affordable >= 256)
    return { change: `the balance allows ${affordable} tokens of output`, omit: { output: affordable } };
  const output = Math.floor(Number(/\bLimit (\d+)/.exec(message)?.[1]) / 4);
  return (request.maxTokens ?? 0) > output
    ? { change: `its output limit is ${output} tokens`, lessons: { output } }
    : undefined;
}

function forImages({ kind, message, details }: AttemptError, { request, lessons }: Attempt): Adjustment | undefined {
  const count = request.messages.flatMap(({ media = [] }) => media).length;
  if (count === 0) return undefined;
  if (TEXT_ONLY.test(message))
    return { change: "images are left out", lessons: { rules: [...lessons.rules, "no_images"] } };
  const tooLarge = details.status === 413 || /payload size|request_too_large/i.test(details.body ?? "");
  if (!tooLarge && !((kind === "other" || kind === "server_error") && /image/i.test(message))) return undefined;
  return { change: "the oldest images are left out", omit: { images: count >> 1 } };
}

function forWindow({ message, details }: AttemptError): Adjustment | undefined {
  const found = WINDOW.exec(message) ?? WINDOW.exec(details.body?.replace('"n_ctx":', "n_ctx: ") ?? "");
  const window = Number(found?.slice(1).join(""));
  return window >= 1000 ? { change: `its window is ${window} tokens`, lessons: { window } } : undefined;
}

function forHistory(said: string, { lessons }: Attempt): Adjustment | undefined {
  const rule = RULE_WORDINGS.find(([wording]) => wording.test(said))?.[1];
  if (rule) return { change: `the history follows the rule ${rule}`, lessons: { rules: [...lessons.rules, rule] } };
  return STALE_REASONING.test(said)
    ? { change: "earlier reasoning is left out", omit: { reasoning: true } }
    : undefined;
}

function forEffort(said: string, { effort, lessons }: Attempt): Adjustment | undefined {
  if (/tools with reasoning_effort|reasoning_effort.{0,12} to .none/i.test(said)) {
    const change = "thinking is off, which it demands beside tools. Through openai-responses/ it takes both";
    return { change, lessons: { toolsForbidThinking: true } };
  }
  if (!effort || !/effort|thinking|budget/i.test(said)) return undefined;
  const namesValue = new RegExp(`\\b${effort}\\b|must be one of|supported (values|levels)|budget .{0,12}invalid`, "i");
  if (!namesValue.test(said)) return undefined;
  return {
    change: `the effort "${effort}" gives way to the nearest`,
    lessons: { refusedEfforts: [...lessons.refusedEfforts, effort] },
  };
}

/** The first field named is the culprit. Later ones are suggestions: "'max_tokens' is not supported. Use …". */
function forField(said: string, sent: string, { endpoint, lessons }: Attempt): Adjustment | undefined {
  const worded = FIELD_WORDINGS.flatMap(([wording, field]) => (wording.test(said) ? field : []));
  const named = REFUSAL.test(said) ? (said.match(/\w+/g) ?? []).filter((word) => OPTIONAL_FIELDS.has(word)) : [];
  const field = [...worded, ...named].find((name) => sent.includes(`"${name}":`));
  // What stands in extra_body is the operator's to correct.
  if (!field || field in endpoint.extraBody) return undefined;
  return { change: `the field ${field} is left out`, lessons: { refusedFields: [...lessons.refusedFields, field] } };
}

function forOutput(error: AttemptError, { outputRoom, request }: Attempt): Adjustment | undefined {
  if (error.kind !== "output_limit") return undefined;
  if (!request.maxTokens && /required|missing/i.test(error.message))
    return { change: "a limit is sent", lessons: { needsLimit: true } };
  if (/context length/i.test(error.message)) return forWindow(error);
  // The status and the digits in a model's id are no limits.
  const numbers =
    error.message
      .match(/(?<!^|[\w.-])(\d{1,3}(,\d{3})+|\d+)(?![\w-])/g)
      ?.map((text) => Number(text.replaceAll(",", ""))) ?? [];
  const named = Math.max(...numbers.filter((number) => number >= 256 && number < outputRoom));
  const output = named > 0 ? named - Number(/exclusive|lower than/.test(error.message)) : outputRoom >> 1;
  return output >= 256 ? { change: `its output limit is ${output} tokens`, lessons: { output } } : undefined;
}
