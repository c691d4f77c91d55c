// How Claude models treat a Messages request, whether it came to Anthropic or was translated by Bedrock.
import { z } from "zod";
import { reportedTokens } from "./prefix-cache.ts";
import {
  type Answer,
  asBlocks,
  checkShape,
  countTokens,
  imageTypeOf,
  type Received,
  Refusal,
  refuseIf,
  uncheckedFields,
} from "./protocol.ts";
import { digest, sign, verify } from "./signatures.ts";

const BINDING_BETA = "thinking-binding-controls-2026-08-01";

/** What the model of this id accepts. An id with no version is taken for 4.6, which has both kinds of thinking. */
function claudeModel(id: string) {
  const [, family = "", major = "4", minor = "0"] = /claude-([a-z]+)-(\d)(?:-(\d)\b)?/.exec(id) ?? [];
  const version = family ? Number(`${major}.${minor}`) : id.includes("claude-3") ? 3.7 : 4.6;
  const opus = family === "opus";
  let cacheMinimum = 1024;
  if (family === "fable" || version >= (opus ? 5 : 5.5)) cacheMinimum = 512;
  if (opus && version === 4.7) cacheMinimum = 2048;
  if ((opus || family === "haiku") && [4.5, 4.6].includes(version)) cacheMinimum = 4096;
  const efforts = version >= 4.6 || (opus && version === 4.5) ? ["high", "low", "medium"] : [];
  if (version >= 4.6) efforts.push("max");
  if (version >= 4.7) efforts.push("xhigh");
  return {
    name: family ? `${family}-${version}` : id,
    window: version >= 4.6 ? 1_000_000 : 200_000,
    output: version >= 4.6 ? 128_000 : opus && version < 4.5 ? 32_000 : 64_000,
    thinkingTypes: [
      ...(version >= 4.6 ? ["adaptive"] : []),
      ...(version < 4.7 ? ["enabled"] : []),
      ...(family === "fable" || (family !== "haiku" && version >= 5.5) ? [] : ["disabled"]),
    ],
    defaultThinking: version >= 5 ? "adaptive" : "disabled",
    defaultDisplay: version >= 4.7 ? "omitted" : "summarized",
    takesSampling: version < 4.7,
    takesPrefill: version < 4.6,
    bindsThinking: version >= 5.1,
    efforts,
    cacheMinimum,
  };
}

const cache_control = z.strictObject({ type: z.literal("ephemeral"), ttl: z.enum(["5m", "1h"]).optional() }).nullish();
const CallId = z.string().regex(/^[a-zA-Z0-9_-]+$/);
const Text = z.strictObject({
  type: z.literal("text"),
  text: z.string(),
  cache_control,
  ...uncheckedFields("citations"),
});
const Image = z.strictObject({
  type: z.literal("image"),
  source: z.discriminatedUnion("type", [
    z.strictObject({
      type: z.literal("base64"),
      media_type: z.enum(["image/jpeg", "image/png", "image/gif", "image/webp"]),
      data: z.string(),
    }),
    z.strictObject({ type: z.literal("url"), url: z.string().startsWith("http") }),
  ]),
  cache_control,
});
const Document = z.object({ type: z.literal("document") });
const blocks = (block: z.ZodType) => z.preprocess((content) => asBlocks(content), z.array(block));
const Block = z.discriminatedUnion("type", [
  Text,
  Image,
  Document,
  z.strictObject({ type: z.literal("thinking"), thinking: z.string(), signature: z.string() }),
  z.strictObject({ type: z.literal("redacted_thinking"), data: z.string() }),
  z.strictObject({
    type: z.literal("tool_use"),
    id: CallId,
    name: z.string().min(1).max(200),
    input: z.record(z.string(), z.unknown()),
    cache_control,
    ...uncheckedFields("caller"),
  }),
  z.strictObject({
    type: z.literal("tool_result"),
    tool_use_id: CallId,
    content: blocks(z.discriminatedUnion("type", [Text, Image, Document])).optional(),
    is_error: z.boolean().optional(),
    cache_control,
  }),
]);
const thinkingOptions = {
  display: z.enum(["summarized", "omitted"]).nullish(),
  block_binding: z.strictObject({ prefix_mismatch_behavior: z.enum(["error", "drop_block"]) }).optional(),
};
const Body = z.strictObject({
  ...uncheckedFields(`container context_management inference_geo mcp_servers service_tier speed stop_sequences stream
    top_k top_p`),
  model: z.string(),
  max_tokens: z.int().min(1),
  system: blocks(Text).optional(),
  messages: z.array(z.strictObject({ role: z.enum(["user", "assistant"]), content: blocks(Block) })).min(1),
  metadata: z.strictObject(uncheckedFields("user_id")).optional(),
  temperature: z.number().min(0).max(1).optional(),
  cache_control,
  output_config: z.strictObject(uncheckedFields("effort format task_budget")).optional(),
  thinking: z
    .discriminatedUnion("type", [
      z.strictObject({ type: z.literal("enabled"), budget_tokens: z.int().min(1024), ...thinkingOptions }),
      z.strictObject({ type: z.literal("adaptive"), ...thinkingOptions }),
      z.strictObject({ type: z.literal("disabled") }),
    ])
    .optional(),
  tool_choice: z.object({ type: z.enum(["auto", "any", "tool", "none"]) }).optional(),
  tools: z
    .array(
      z.strictObject({
        name: z.string().regex(/^[a-zA-Z0-9_-]{1,128}$/),
        input_schema: z.object({ type: z.literal("object") }),
        cache_control,
        ...uncheckedFields(
          "type description strict defer_loading eager_input_streaming input_examples allowed_callers",
        ),
      }),
    )
    .optional(),
});

const isThinking = (block: any) => ["thinking", "redacted_thinking"].includes(block?.type);
const ofType = (content: any[] = [], type: string) => content.filter((block) => block.type === type);

/** The API joins a run of messages of one role before it reads them. */
export function joinedMessages(body: any): { role: string; content: any[] }[] {
  const joined: { role: string; content: any[] }[] = [];
  for (const { role, content } of body.messages ?? []) {
    if (joined.at(-1)?.role !== role) joined.push({ role, content: [] });
    joined.at(-1)?.content.push(...asBlocks(content));
  }
  return joined;
}

/** The prompt in the order that the model reads it. */
function promptBlocks(body: any, messages = joinedMessages(body)): any[] {
  const spoken = messages.flatMap(({ role, content }) => content.map((block) => ({ role, ...block })));
  return [...(body.tools ?? []), ...asBlocks(body.system), ...spoken];
}

const unmarked = ({ cache_control: _, ...block }: any) => block;

function prefixDigest(body: any, messages = joinedMessages(body)): string {
  const read = promptBlocks(body, messages).filter((block) => !isThinking(block));
  return digest(read.map(unmarked));
}

function breakpointsOf(body: any): number[] {
  const prompt = promptBlocks(body);
  return [...prompt.keys()].filter(
    (index) => prompt[index].cache_control || (body.cache_control && index === prompt.length - 1),
  );
}

export function checkClaude(body: any, betas: string[], contextWindow?: number): void {
  checkShape(Body, body, {
    unknown: (path) => new Refusal(`${path}: Extra inputs are not permitted`),
    invalid: (path, problem) => new Refusal(`${path}: ${problem}`),
  });
  checkSettings(body, betas);
  checkTools(body.tools ?? []);
  for (const block of asBlocks(body.system)) checkBlock(block, "system");
  checkMessages(body);
  checkThinkingBlocks(body);
  const marks = breakpointsOf(body).length;
  refuseIf(marks > 4, `A maximum of 4 blocks with cache_control may be provided. Found ${marks}.`);
  const [size, window] = [countTokens(promptBlocks(body)), contextWindow ?? claudeModel(body.model).window];
  refuseIf(size > window, `prompt is too long: ${size} tokens > ${window} maximum`);
}

function checkSettings(body: any, betas: string[]): void {
  const model = claudeModel(body.model);
  const { thinking, max_tokens, temperature = 1, output_config: { effort } = {} as any } = body;
  refuseIf(
    max_tokens > model.output,
    `max_tokens: ${max_tokens} > ${model.output}, which is the maximum allowed number of output tokens for ${body.model}`,
  );
  refuseIf(
    thinking && !model.thinkingTypes.includes(thinking.type),
    `"thinking.type.${thinking?.type}" is not supported for this model.`,
  );
  refuseIf(thinking?.budget_tokens >= max_tokens, "`max_tokens` must be greater than `thinking.budget_tokens`.");
  refuseIf(
    thinking?.block_binding && !betas.includes(BINDING_BETA),
    `thinking.${thinking?.type}.block_binding: Extra inputs are not permitted`,
  );
  refuseIf(effort && model.efforts.length === 0, "This model does not support the effort parameter.");
  refuseIf(
    effort && !model.efforts.includes(effort),
    `This model does not support effort level '${effort}'. Supported levels: ${model.efforts.toSorted().join(", ")}.`,
  );
  refuseIf(!model.takesSampling && temperature !== 1, "`temperature` is deprecated for this model.");
  for (const name of ["top_p", "top_k"]) {
    refuseIf(!model.takesSampling && name in body, `\`${name}\` is deprecated for this model.`);
  }
  const thinks = (thinking?.type ?? model.defaultThinking) !== "disabled";
  refuseIf(thinks && temperature !== 1, "`temperature` may only be set to 1 when thinking is enabled.");
  refuseIf(
    thinking?.type === "enabled" && ["any", "tool"].includes(body.tool_choice?.type),
    "Thinking may not be enabled when tool_choice forces tool use.",
  );
}

function checkTools(tools: any[]): void {
  refuseIf(new Set(tools.map(({ name }) => name)).size < tools.length, "tools: Tool names must be unique.");
  for (const [index, { input_schema }] of tools.entries()) {
    refuseIf(
      ["oneOf", "allOf", "anyOf"].some((key) => key in input_schema),
      `tools.${index}.custom.input_schema: input_schema does not support oneOf, allOf, or anyOf at the top level`,
    );
    refuseIf(
      Object.keys(input_schema.properties ?? {}).some((key) => !/^[\w.-]{1,64}$/.test(key)),
      `tools.${index}.custom.input_schema.properties: Property keys should match pattern '^[a-zA-Z0-9_.-]{1,64}$'`,
    );
  }
}

function checkBlock(block: any, at: string): void {
  refuseIf(block.text === "", `${at}: text content blocks must be non-empty`);
  refuseIf(block.text?.trim() === "", `${at}: text content blocks must contain non-whitespace text`);
  if (block.type === "tool_result") {
    refuseIf(block.is_error && !block.content?.length, `${at}: content cannot be empty if \`is_error\` is true`);
    for (const inner of Array.isArray(block.content) ? block.content : []) checkBlock(inner, at);
  }
  if (block.type !== "image" || block.source.type !== "base64") return;
  const { data, media_type } = block.source;
  refuseIf(data.length > 5_242_880, `${at}: image exceeds 5 MB maximum: ${data.length} bytes > 5242880 bytes`);
  refuseIf(imageTypeOf(data) !== media_type, `${at}: Image does not match the provided media type ${media_type}`);
}

function checkMessages(body: any): void {
  for (const [index, { content }] of body.messages.entries()) {
    refuseIf(!content?.length, `messages.${index}: all messages must have non-empty content`);
  }
  const messages = joinedMessages(body);
  const seen = new Set<string>();
  for (const [index, { role, content }] of messages.entries()) {
    const called = ofType(messages[index - 1]?.content, "tool_use").map(({ id }) => id);
    const misplaced = role === "user" ? ["tool_use", "thinking", "redacted_thinking"] : ["tool_result", "image"];
    for (const [position, block] of content.entries()) {
      const at = `messages.${index}.content.${position}`;
      refuseIf(misplaced.includes(block.type), `${at}: \`${block.type}\` blocks cannot be in \`${role}\` messages`);
      checkBlock(block, at);
      refuseIf(block.type === "tool_use" && seen.has(block.id), `${at}: \`tool_use\` ids must be unique`);
      seen.add(block.id);
      refuseIf(
        block.type === "tool_result" && (!called.includes(block.tool_use_id) || position >= called.length),
        `${at}: unexpected \`tool_use_id\` found in \`tool_result\` blocks: ${block.tool_use_id}. Each \`tool_result\` block must have a corresponding \`tool_use\` block in the previous message.`,
      );
    }
    // The results must open the next message: text before them leaves a call unanswered.
    const calls = ofType(content, "tool_use").map(({ id }) => id);
    const results = messages[index + 1]?.content.slice(0, calls.length).map(({ tool_use_id }) => tool_use_id);
    const missing = calls.filter((id) => !results?.includes(id));
    refuseIf(
      missing.length > 0,
      `messages.${index}: \`tool_use\` ids were found without \`tool_result\` blocks immediately after: ${missing.join(", ")}.`,
    );
  }
  refuseIf(
    messages.at(-1)?.role === "assistant" && !claudeModel(body.model).takesPrefill,
    "This model does not support assistant message prefill. The conversation must end with a user message.",
  );
}

function checkThinkingBlocks(body: any): void {
  const model = claudeModel(body.model);
  const messages = joinedMessages(body);
  const dropsBlocks = body.thinking?.block_binding?.prefix_mismatch_behavior === "drop_block";
  for (const [index, { content }] of messages.entries()) {
    for (const [position, block] of content.entries()) {
      if (!isThinking(block)) continue;
      const invalid = `messages.${index}.content.${position}: Invalid \`signature\` in \`thinking\` block`;
      const claims = verify(block.signature ?? block.data, "anthropic");
      refuseIf(claims?.subject !== digest(block.thinking ?? ""), invalid);
      // The thinking of another Claude model is dropped, not refused.
      if (claims?.model !== model.name || !model.bindsThinking || dropsBlocks) continue;
      refuseIf(
        claims.prefix !== prefixDigest(body, messages.slice(0, index)),
        `${invalid}. The block is bound to a different conversation. Remove the block, or set \`thinking.block_binding.prefix_mismatch_behavior\` to "drop_block".`,
      );
    }
  }
  // Adaptive thinking may skip a step, so only a fixed budget needs thinking at the start of an open tool round.
  if (body.thinking?.type !== "enabled") return;
  const start = 1 + messages.findLastIndex(({ role, content }) => role === "user" && content[0].type !== "tool_result");
  const first = messages[start]?.content[0];
  refuseIf(
    first && !isThinking(first),
    `messages.${start}.content.0.type: Expected \`thinking\` or \`redacted_thinking\`, but found \`${first?.type}\`. When \`thinking\` is enabled, a final \`assistant\` message must start with a thinking block.`,
  );
}

/** The reply's blocks, with a call's arguments still as text, why it stopped, and its token counts. */
export function claudeReply(body: any, answer: Answer, { cache, url }: Received) {
  const model = claudeModel(body.model);
  const { content: text, tool_calls = [] } = answer.message;
  const mode = body.thinking?.type ?? model.defaultThinking;
  const thought = mode === "enabled" ? (answer.thinking ?? "Let me think.") : mode === "adaptive" && answer.thinking;
  const content: any[] = [];
  if (thought) {
    const thinking = (body.thinking?.display ?? model.defaultDisplay) === "omitted" ? "" : thought;
    const claims = { model: model.name, subject: digest(thinking), prefix: prefixDigest(body) };
    content.push({ type: "thinking", thinking, signature: sign({ issuer: "anthropic", ...claims }) });
  }
  if (text) content.push({ type: "text", text });
  content.push(...tool_calls.map((call) => ({ type: "tool_use", id: call.id, ...call.function })));

  // A change of these settings keeps the cached tools and system prompt, and loses the messages.
  const settings = digest([mode, body.thinking?.budget_tokens, body.tool_choice?.type ?? "auto"]).slice(0, 4);
  const prompt = promptBlocks(body).map((block) => ({ ...unmarked(block), ...(block.role && { settings }) }));
  const earned = cache.use(prompt, {
    scope: [url.pathname, body.model],
    minimum: model.cacheMinimum,
    breakpoints: breakpointsOf(body),
    lookBack: 20,
  });
  const stops = { tool_calls: "tool_use", length: "max_tokens", content_filter: "refusal" };
  return {
    content,
    stop: stops[answer.finishReason] ?? "end_turn",
    tokens: reportedTokens(earned, answer, answer.usage),
  };
}
