// Bedrock's ConverseStream. Like the service, it checks its own shape and then hands a Messages request to the model.
import { crc32 } from "node:zlib";
import { z } from "zod";
import { neutralOfMessages } from "./anthropic.ts";
import { checkClaude, claudeReply } from "./claude.ts";
import {
  checkShape,
  countTokens,
  halves,
  type Protocol,
  type Received,
  Refusal,
  refuseIf,
  uncheckedFields,
  words,
} from "./protocol.ts";

/** The API's unions: an object with exactly one of these members. */
const oneOf = (members: z.ZodRawShape) =>
  z
    .strictObject(members)
    .partial()
    .refine((value) => Object.keys(value).length === 1, "Exactly one member must be set");

const Name = z.string().regex(/^[a-zA-Z0-9_-]{1,64}$/);
const toolUseId = z.string().regex(/^[a-zA-Z0-9_.:-]{1,64}$/);
const cachePoint = z.strictObject({ type: z.literal("default"), ttl: z.enum(["5m", "1h"]).optional() });
const image = z.object({ format: z.enum(["png", "jpeg", "gif", "webp"]), source: z.object({ bytes: z.base64() }) });
const Block = oneOf({
  text: z.string(),
  image,
  cachePoint,
  toolUse: z.object({ toolUseId, name: Name, input: z.record(z.string(), z.unknown()) }),
  toolResult: z.object({
    toolUseId,
    content: z.array(oneOf({ text: z.string(), image, ...uncheckedFields("json document") })),
    status: z.enum(["success", "error"]).optional(),
  }),
  reasoningContent: oneOf({ reasoningText: z.object({ text: z.string() }), redactedContent: z.string() }),
  ...uncheckedFields("document guardContent"),
});
const toolSpec = z.object({
  name: Name,
  description: z.string().min(1).optional(),
  inputSchema: z.object({ json: z.object({ type: z.literal("object") }) }),
});
const Body = z.strictObject({
  ...uncheckedFields(`additionalModelRequestFields additionalModelResponseFieldPaths guardrailConfig outputConfig
    performanceConfig promptVariables requestMetadata serviceTier`),
  system: z.array(oneOf({ text: z.string().min(1), cachePoint })).optional(),
  messages: z.array(z.object({ role: z.enum(["user", "assistant"]), content: z.array(Block).min(1) })).min(1),
  inferenceConfig: z
    .strictObject({
      maxTokens: z.int().min(1).optional(),
      temperature: z.number().min(0).max(1).optional(),
      ...uncheckedFields("topP stopSequences"),
    })
    .optional(),
  toolConfig: z
    .object({
      tools: z.array(oneOf({ toolSpec, cachePoint })).min(1),
      toolChoice: oneOf(uncheckedFields("auto any tool")).optional(),
    })
    .optional(),
});

const EXCEPTIONS = {
  400: "ValidationException",
  403: "AccessDeniedException",
  404: "ResourceNotFoundException",
  408: "ModelTimeoutException",
  429: "ThrottlingException",
  503: "ServiceUnavailableException",
};
const SIGV4 =
  /^AWS4-HMAC-SHA256 Credential=[^/]+\/\d{8}\/[\w-]+\/bedrock\/aws4_request, ?SignedHeaders=\S*host\S*, ?Signature=[0-9a-f]{64}$/;

export const bedrock: Protocol = {
  name: "bedrock",
  path: /\/model\/([^/]+)\/converse-stream$/,
  neutral: (received) => neutralOfMessages(asMessages(received)),
  callId: (serial) => `tooluse_${String(serial).padStart(22, "0")}`,

  check(received) {
    const { headers, body, model, contextWindow } = received;
    const { authorization = "" } = headers;
    const signed = SIGV4.test(authorization) && headers["x-amz-date"];
    refuseIf(!signed && !/^Bearer \S/.test(authorization), "Missing Authentication Token", { status: 403 });
    checkShape(Body, body, {
      unknown: (path, field) =>
        new Refusal(`Malformed input request: ${path}: extraneous key [${field}] is not permitted`),
      invalid: (path, problem) =>
        new Refusal(`1 validation error detected: Value at '${path}' failed to satisfy constraint: ${problem}`),
    });
    checkConversation(body);
    const translated = asMessages(received);
    if (!model.includes("claude")) return checkOtherModel(received, countTokens(translated));
    try {
      checkClaude(translated, body.additionalModelRequestFields?.anthropic_beta ?? [], contextWindow);
    } catch (error) {
      throw error instanceof Refusal ? new Refusal(`The model returned the following errors: ${error.message}`) : error;
    }
  },

  sendAnswer(response, answer, received) {
    const { content, stop, tokens } = claudeReply(asMessages(received), answer, received);
    const usage = {
      inputTokens: tokens.prompt - tokens.cached - tokens.written,
      cacheReadInputTokens: tokens.cached,
      cacheWriteInputTokens: tokens.written,
      outputTokens: tokens.completion,
      totalTokens: tokens.prompt + tokens.completion,
    };
    const send = (type: string, payload: object) => response.write(frame(type, payload));
    response.writeHead(200, { "content-type": "application/vnd.amazon.eventstream" });
    send("messageStart", { role: "assistant" });
    for (const [contentBlockIndex, block] of content.entries()) {
      if (block.type === "tool_use") {
        send("contentBlockStart", { contentBlockIndex, start: { toolUse: { toolUseId: block.id, name: block.name } } });
      }
      for (const delta of deltasOf(block)) send("contentBlockDelta", { contentBlockIndex, delta });
      send("contentBlockStop", { contentBlockIndex });
    }
    send("messageStop", { stopReason: stop === "refusal" ? "content_filtered" : stop });
    send("metadata", { usage, metrics: { latencyMs: 1 } });
    response.end();
  },

  error: ({ status, message }) => ({
    body: { message },
    headers: {
      "x-amzn-errortype": EXCEPTIONS[status] ?? (status >= 500 ? "InternalServerException" : EXCEPTIONS[400]),
    },
  }),
};

function checkConversation({ messages, toolConfig }: any): void {
  refuseIf(messages[0].role !== "user", "A conversation must start with a user message.");
  const idsOf = (message: any, kind: string) => message?.content.flatMap((block) => block[kind]?.toolUseId ?? []) ?? [];
  for (const [index, message] of messages.entries()) {
    refuseIf(
      message.role === messages[index - 1]?.role,
      "A conversation must alternate between user and assistant roles.",
    );
    const blank = message.content.findIndex(({ text }) => text?.trim() === "");
    refuseIf(blank >= 0, `The text field in the ContentBlock object at messages.${index}.content.${blank} is blank.`);
    const [calls, results] = [idsOf(message, "toolUse"), idsOf(message, "toolResult")];
    refuseIf(
      calls.length + results.length > 0 && !toolConfig,
      "The toolConfig field must be defined when using toolUse and toolResult content blocks.",
    );
    refuseIf(
      results.length > idsOf(messages[index - 1], "toolUse").length,
      `The number of toolResult blocks at messages.${index}.content exceeds the number of toolUse blocks of previous turn.`,
    );
    const missing = calls.filter((id) => !idsOf(messages[index + 1], "toolResult").includes(id));
    refuseIf(
      missing.length > 0,
      `Expected toolResult blocks at messages.${index + 1}.content for the following Ids: ${missing.join(", ")}`,
    );
  }
}

function checkOtherModel({ body, model, contextWindow = 128_000 }: Received, size: number): void {
  const blocks = [...(body.system ?? []), ...body.messages.flatMap(({ content }) => content)];
  const nova = model.includes("amazon.nova");
  refuseIf(
    (!nova && blocks.some((block) => block.cachePoint)) || body.toolConfig?.tools.some((tool) => tool.cachePoint),
    "You invoked an unsupported model or your request did not allow prompt caching.",
    { status: 403 },
  );
  refuseIf(
    body.additionalModelRequestFields?.thinking,
    "Malformed input request: extraneous key [thinking] is not permitted",
  );
  refuseIf(
    /nova-(micro|lite|pro)/.test(model) && body.inferenceConfig?.maxTokens > 10_000,
    "The maximum tokens you requested exceeds the model limit of 10000.",
  );
  for (const [index, { content }] of body.messages.entries()) {
    refuseIf(
      /meta\.|mistral\./.test(model) &&
        content.some((block) => block.toolResult) &&
        content.some((block) => block.text),
      `messages.${index}.content: Conversation blocks and tool result blocks cannot be provided in the same turn.`,
    );
  }
  refuseIf(size > contextWindow, "Input is too long for requested model.");
}

function asMessages({ body, model }: Received) {
  const { anthropic_beta: _, ...fields } = body.additionalModelRequestFields ?? {};
  const { maxTokens = 4096, temperature, topP } = body.inferenceConfig ?? {};
  const { tools, toolChoice } = body.toolConfig ?? {};
  return {
    model,
    stream: true,
    max_tokens: maxTokens,
    temperature,
    ...(topP !== undefined && { top_p: topP }),
    system: translate(body.system),
    messages: body.messages?.map(({ role, content }) => ({ role, content: translate(content) })),
    tools: tools && translate(tools),
    tool_choice: toolChoice && { type: Object.keys(toolChoice)[0] },
    ...fields,
  };
}

/** A cache point is a block of its own here, and a mark on the block before it in Messages. */
function translate(blocks: any[] = []): any[] {
  refuseIf(blocks[0]?.cachePoint, "There is nothing available to cache. Please remove the invalid cache point.");
  return blocks.flatMap((block, index) => {
    if (block.cachePoint) return [];
    return { ...translateBlock(block), ...(blocks[index + 1]?.cachePoint && { cache_control: { type: "ephemeral" } }) };
  });
}

function translateBlock({ text, json, image, toolSpec, toolUse, toolResult, reasoningContent }: any): object {
  if (toolSpec)
    return { name: toolSpec.name, description: toolSpec.description, input_schema: toolSpec.inputSchema.json };
  if (toolUse) return { type: "tool_use", id: toolUse.toolUseId, name: toolUse.name, input: toolUse.input };
  if (toolResult) {
    const { toolUseId: tool_use_id, content, status } = toolResult;
    // An empty result is legal here, though an empty text block is not in Messages.
    const filled = translate(content.filter((block) => block.text?.trim() !== ""));
    return { type: "tool_result", tool_use_id, content: filled, is_error: status === "error" };
  }
  if (image) {
    return { type: "image", source: { type: "base64", media_type: `image/${image.format}`, data: image.source.bytes } };
  }
  if (!reasoningContent) return { type: "text", text: text ?? JSON.stringify(json) };
  const { reasoningText, redactedContent } = reasoningContent;
  if (!reasoningText) return { type: "redacted_thinking", data: redactedContent };
  return { type: "thinking", thinking: reasoningText.text, signature: reasoningText.signature };
}

function deltasOf(block: any): object[] {
  if (block.type === "text") return words(block.text).map((text) => ({ text }));
  if (block.type === "tool_use") return halves(block.arguments).map((input) => ({ toolUse: { input } }));
  const pieces = [...words(block.thinking).map((text) => ({ text })), { signature: block.signature }];
  return pieces.map((reasoningContent) => ({ reasoningContent }));
}

const STRING_HEADER = 7;

/** One message of AWS's event stream: two lengths and their checksum, headers, payload, and a checksum of it all. */
function frame(type: string, payload: object): Buffer {
  const fields = { ":message-type": "event", ":event-type": type, ":content-type": "application/json" };
  const headers = Buffer.concat(
    Object.entries(fields).map(([name, value]) =>
      Buffer.from([name.length, ...Buffer.from(name), STRING_HEADER, 0, value.length, ...Buffer.from(value)]),
    ),
  );
  const message = Buffer.concat([Buffer.alloc(12), headers, Buffer.from(JSON.stringify(payload)), Buffer.alloc(4)]);
  message.writeUInt32BE(message.length, 0);
  message.writeUInt32BE(headers.length, 4);
  message.writeUInt32BE(crc32(message.subarray(0, 8)), 8);
  message.writeUInt32BE(crc32(message.subarray(0, -4)), message.length - 4);
  return message;
}
