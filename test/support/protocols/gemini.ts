// Gemini's streamGenerateContent.
import { z } from "zod";
import {
  assistantMessage,
  contentOf,
  imagePart,
  systemMessages,
  textPart,
  toolCall,
  toolDefinition,
  userMessages,
  type WireMessage,
} from "./neutral.ts";
import { reportedTokens } from "./prefix-cache.ts";
import {
  checkShape,
  countTokens,
  type Protocol,
  Refusal,
  refuseIf,
  sendEvents,
  uncheckedFields,
  words,
} from "./protocol.ts";
import { sign, verify } from "./signatures.ts";

const WINDOW = 1_048_576;
const UNSIGNED = ["skip_thought_signature_validator", "context_engineering_is_the_way_to_go"];
const STATUSES = {
  400: "INVALID_ARGUMENT",
  401: "UNAUTHENTICATED",
  403: "PERMISSION_DENIED",
  404: "NOT_FOUND",
  429: "RESOURCE_EXHAUSTED",
  503: "UNAVAILABLE",
  504: "DEADLINE_EXCEEDED",
};

/** `parameters` takes this subset of OpenAPI. `parametersJsonSchema` takes JSON Schema. */
const Schema: z.ZodType = z.lazy(() =>
  z
    .strictObject({
      ...uncheckedFields(`format title description nullable default example pattern minimum maximum minItems maxItems
        minLength maxLength minProperties maxProperties propertyOrdering`),
      type: z
        .string()
        .regex(/^(string|number|integer|boolean|array|object|null)$/i)
        .optional(),
      enum: z.array(z.string()).optional(),
      properties: z.record(z.string(), Schema).optional(),
      required: z.array(z.string()).optional(),
      items: Schema.optional(),
      anyOf: z.array(Schema).optional(),
    })
    .refine(({ type, items }) => type?.toLowerCase() !== "array" || items, "items: missing field")
    .refine(
      ({ required = [], properties = {} }) => required.every((key) => key in properties),
      "property is not defined",
    ),
);
const Name = z.string().regex(/^[a-zA-Z_][\w.:-]{0,127}$/);
const Struct = z.record(z.string(), z.unknown());
const InlineData = z.object({
  mimeType: z.string().regex(/^(image\/(png|jpeg|webp|heic|heif)|application\/pdf|(audio|video|text)\/.+)$/, {
    error: ({ input }) => `Unsupported MIME type: ${input}`,
  }),
  data: z.base64(),
});
const Part = z.strictObject({
  ...uncheckedFields("thought fileData mediaResolution"),
  text: z.string().optional(),
  thoughtSignature: z.string().optional(),
  inlineData: InlineData.optional(),
  functionCall: z.strictObject({ id: z.string().optional(), name: Name, args: Struct.optional() }).optional(),
  functionResponse: z
    .strictObject({
      id: z.string().optional(),
      name: Name,
      response: Struct,
      parts: z.array(z.strictObject({ inlineData: InlineData })).optional(),
    })
    .optional(),
});
const Declaration = z.strictObject({
  ...uncheckedFields("description behavior response responseJsonSchema"),
  name: Name,
  parameters: Schema.optional(),
  parametersJsonSchema: z.object({ type: z.literal("object") }).optional(),
});
const Body = z.strictObject({
  ...uncheckedFields("model cachedContent safetySettings serviceTier store"),
  systemInstruction: z.object({ parts: z.array(Part).min(1) }).optional(),
  contents: z.array(z.strictObject({ role: z.enum(["user", "model"]).optional(), parts: z.array(Part).min(1) })).min(1),
  tools: z.array(z.strictObject({ functionDeclarations: z.array(Declaration).min(1).max(512) })).optional(),
  toolConfig: z
    .object({ functionCallingConfig: z.object({ mode: z.enum(["AUTO", "ANY", "NONE", "VALIDATED"]) }).optional() })
    .optional(),
  generationConfig: z
    .strictObject({
      ...uncheckedFields(`candidateCount stopSequences topP topK seed presencePenalty frequencyPenalty responseMimeType
        responseJsonSchema responseModalities responseLogprobs logprobs mediaResolution`),
      maxOutputTokens: z.int().min(1).optional(),
      temperature: z.number().min(0).max(2).optional(),
      responseSchema: Schema.optional(),
      thinkingConfig: z.strictObject(uncheckedFields("includeThoughts thinkingBudget thinkingLevel")).optional(),
    })
    .optional(),
});

const versionOf = (model: string) => Number(/gemini-(\d+(\.\d+)?)/.exec(model)?.[1] ?? 3);
const membersOf = (content: any, kind: string): any[] => content?.parts.flatMap((part) => part[kind] ?? []) ?? [];
const declarationsOf = (body: any): any[] => body.tools?.flatMap((tool) => tool.functionDeclarations ?? []) ?? [];
const blocksOf = (body: any) => [body.systemInstruction ?? {}, body.tools ?? [], ...body.contents];

export const gemini: Protocol = {
  name: "gemini",
  path: /\/models\/([^/]+):streamGenerateContent$/,
  // Never sent: Gemini pairs a call with its response by position.
  callId: (serial) => `call_${serial}`,

  check({ url, headers, body, model, contextWindow = WINDOW }) {
    const hasKey = headers["x-goog-api-key"] || url.searchParams.get("key");
    refuseIf(!hasKey, "Method doesn't allow unregistered callers. Please use API Key.", { status: 403 });
    refuseIf(url.searchParams.get("alt") !== "sse", "The stand-in streams only with alt=sse.");
    checkShape(Body, body, {
      unknown: (path, field) =>
        new Refusal(`Invalid JSON payload received. Unknown name "${field}" at '${path}': Cannot find field.`),
      invalid: (path, problem) => new Refusal(`Invalid value at '${path}': ${problem}`),
    });
    const names = declarationsOf(body).map(({ name }) => name);
    refuseIf(new Set(names).size < names.length, "Duplicate function declaration found.");
    refuseIf(
      body.toolConfig?.functionCallingConfig && names.length === 0,
      "Function calling config is set without function_declarations.",
    );
    checkSettings(body.generationConfig ?? {}, model);
    checkContents(body.contents, model);
    checkSignatures(body.contents, model);
    const size = countTokens(blocksOf(body));
    refuseIf(
      size > contextWindow,
      `The input token count (${size}) exceeds the maximum number of tokens allowed (${contextWindow}).`,
    );
  },

  neutral({ body, model }) {
    const mode = body.toolConfig?.functionCallingConfig?.mode;
    const tools = declarationsOf(body).map((tool) =>
      toolDefinition(tool.name, tool.description, tool.parameters ?? tool.parametersJsonSchema),
    );
    return {
      model,
      messages: [...systemMessages(membersOf(body.systemInstruction, "text")), ...body.contents.flatMap(split)],
      tools: body.tools && tools,
      tool_choice: mode && ({ ANY: "required", NONE: "none" }[mode] ?? "auto"),
      stream: true,
    };
  },

  sendAnswer(response, answer, { body, model, cache }) {
    const signed = versionOf(model) >= 3 && { thoughtSignature: sign({ issuer: "google", model }) };
    const thoughts = body.generationConfig?.thinkingConfig?.includeThoughts ? words(answer.thinking) : [];
    // Calls come whole, and only the first is signed. Without calls the signature comes last, on an empty text.
    const calls = (answer.message.tool_calls ?? []).map(({ function: call }, index) => ({
      functionCall: { name: call.name, args: JSON.parse(call.arguments) },
      ...(index === 0 && signed),
    }));
    const parts = [
      ...thoughts.map((text) => ({ text, thought: true })),
      ...words(answer.message.content).map((text) => ({ text })),
      ...calls,
      { text: "", ...(calls.length === 0 && signed) },
    ];
    const earned = cache.use(blocksOf(body), {
      scope: ["gemini", model],
      minimum: versionOf(model) >= 3 ? 4096 : 2048,
    });
    const { prompt, cached, completion } = reportedTokens(earned, answer, answer.usage);
    const usageMetadata = {
      promptTokenCount: prompt,
      candidatesTokenCount: completion,
      totalTokenCount: prompt + completion,
      ...(cached > 0 && { cachedContentTokenCount: cached }),
    };
    const finishReason = { length: "MAX_TOKENS", content_filter: "SAFETY" }[answer.finishReason] ?? "STOP";
    const chunks = parts.map((part, index) => ({
      candidates: [
        { index: 0, content: { role: "model", parts: [part] }, ...(index === parts.length - 1 && { finishReason }) },
      ],
      usageMetadata,
      modelVersion: model,
    }));
    sendEvents(response, chunks);
  },

  error: ({ status, message }) => ({
    body: { error: { code: status, message, status: STATUSES[status] ?? "INTERNAL" } },
  }),
};

function checkSettings({ maxOutputTokens, thinkingConfig }: any, model: string): void {
  const version = versionOf(model);
  const limit = version >= 2.5 ? 65_536 : 8192;
  refuseIf(
    maxOutputTokens > limit,
    `Unable to submit request because it has a maxOutputTokens value of ${maxOutputTokens} but the supported range is from 1 (inclusive) to ${limit + 1} (exclusive).`,
  );
  if (!thinkingConfig) return;
  const { thinkingBudget: budget, thinkingLevel: level } = thinkingConfig;
  const pro = model.includes("-pro");
  refuseIf(version < 2.5, "Thinking is not supported by this model.");
  refuseIf(level && budget !== undefined, "You can only set only one of thinking budget and thinking level.");
  refuseIf(level && version < 3, "Thinking level is not supported for this model.");
  const levels = ["low", "high", ...(pro && version === 3 ? [] : ["medium"]), ...(pro ? [] : ["minimal"])];
  refuseIf(level && !levels.includes(level.toLowerCase()), `Thinking level ${level} is not supported for this model.`);
  refuseIf(pro && budget === 0, "Budget 0 is invalid. This model only works in thinking mode.");
  const [least, most] = pro ? [128, 32_768] : [0, 24_576];
  refuseIf(
    version < 3 && budget !== -1 && (budget < least || budget > most),
    `The thinking budget ${budget} is invalid. Please choose a value between ${least} and ${most}.`,
  );
}

function checkContents(contents: any[], model: string): void {
  for (const [index, content] of contents.entries()) {
    for (const [position, { thought: _, thoughtSignature, ...data }] of content.parts.entries()) {
      refuseIf(
        !thoughtSignature && !Object.values(data).some(Boolean),
        `* GenerateContentRequest.contents[${index}].parts[${position}].data: required oneof field 'data' must have one initialized field`,
      );
    }
    const [calls, results] = [membersOf(content, "functionCall"), membersOf(content, "functionResponse")];
    refuseIf(
      calls.length > 0 && (index === 0 || contents[index - 1].role === "model"),
      "Please ensure that function call turn comes immediately after a user turn or after a function response turn.",
    );
    refuseIf(
      results.length > 0 && membersOf(contents[index - 1], "functionCall").length === 0,
      "Please ensure that function response turn comes immediately after a function call turn.",
    );
    refuseIf(
      calls.length !== membersOf(contents[index + 1], "functionResponse").length,
      "Please ensure that the number of function response parts is equal to the number of function call parts of the function call turn.",
    );
    refuseIf(
      versionOf(model) < 3 && results.some(({ parts }) => parts),
      "Multimodal function responses are not supported for this model.",
    );
  }
  refuseIf(contents.at(-1).role === "model", "Please ensure that multiturn requests end with a user role.");
}

function checkSignatures(contents: any[], model: string): void {
  // Only the current turn must be signed. It starts at the last user content that is no function response.
  const start = contents.findLastIndex((content) => content.role !== "model" && !content.parts[0].functionResponse);
  for (const [index, content] of contents.entries()) {
    for (const signature of membersOf(content, "thoughtSignature")) {
      const dummy = UNSIGNED.some((text) => [text, btoa(text)].includes(signature));
      refuseIf(!dummy && verify(signature, "google")?.model !== model, "Corrupted thought signature.");
    }
    const first = content.parts.find((part) => part.functionCall);
    refuseIf(
      versionOf(model) >= 3 && index > start && first && !first.thoughtSignature,
      `Function call is missing a thought_signature in functionCall parts. Additional data, function call \`default_api:${first?.functionCall.name}\` , position ${index + 1}.`,
    );
  }
}

function split(content: any, index: number): WireMessage[] {
  if (content.role === "model") {
    const texts = content.parts.flatMap(({ text, thought }) => (text && !thought ? text : []));
    const calls = membersOf(content, "functionCall").map(({ id, name, args = {} }, position) =>
      toolCall(id ?? `call_${index}_${position}`, name, args),
    );
    return [assistantMessage(texts, calls)];
  }
  const results = membersOf(content, "functionResponse").map(({ id, response, parts = [] }, position) => {
    // The response is any object. Clients put a tool's text under one of these names.
    const result = response.output ?? response.content ?? response.result ?? response.error ?? response;
    const text = typeof result === "string" ? result : JSON.stringify(result);
    const tool_call_id = id ?? `call_${index - 1}_${position}`;
    return { role: "tool", tool_call_id, content: contentOf([textPart(text), ...parts.map(partOf)]) };
  });
  return [...results, ...userMessages(content.parts.filter((part) => !part.functionResponse).map(partOf))];
}

function partOf({ text, inlineData }: any) {
  return inlineData ? imagePart(`data:${inlineData.mimeType};base64,${inlineData.data}`) : textPart(text);
}
