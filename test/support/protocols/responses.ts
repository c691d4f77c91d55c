// OpenAI Responses. The stand-in stores no item, so whatever refers to one by id alone is not found.
import { z } from "zod";
import {
  assistantMessage,
  contentOf,
  imagePart,
  systemMessages,
  textPart,
  toolCall,
  toolDefinition,
  type WireMessage,
} from "./neutral.ts";
import {
  checkFunction,
  checkImageUrl,
  checkKey,
  checkOutputLimit,
  checkSettings,
  openAiError,
  openAiModel,
  openAiWording,
  useOpenAiCache,
} from "./openai-rules.ts";
import { reportedTokens } from "./prefix-cache.ts";
import {
  type Answer,
  asBlocks,
  checkShape,
  countTokens,
  halves,
  type Protocol,
  type Received,
  refuseIf,
  sendEvents,
  sendJson,
  uncheckedFields,
  words,
} from "./protocol.ts";
import { sign, verify } from "./signatures.ts";

const Name = z.string().regex(/^[\w-]{1,64}$/);
const CallId = z.string().min(1).max(64);
const itemId = (prefix: string) => z.string().startsWith(prefix).max(64).nullish();
const Content = z.preprocess(
  (content) => (typeof content === "string" ? [] : content),
  z.array(
    z.discriminatedUnion("type", [
      z.strictObject({
        type: z.literal("input_text"),
        text: z.string(),
        ...uncheckedFields("prompt_cache_breakpoint"),
      }),
      z.strictObject({ type: z.literal("output_text"), text: z.string(), ...uncheckedFields("annotations logprobs") }),
      z.object({ type: z.literal("input_image"), image_url: z.string() }),
      z.object({ type: z.enum(["input_file", "refusal"]) }),
    ]),
  ),
);
const Item = z.discriminatedUnion("type", [
  z.strictObject({
    type: z.literal("message"),
    id: itemId("msg"),
    role: z.enum(["system", "developer", "user", "assistant"]),
    content: Content,
    phase: z.enum(["commentary", "final_answer"]).nullish(),
    ...uncheckedFields("status"),
  }),
  z.strictObject({
    type: z.literal("function_call"),
    id: itemId("fc"),
    call_id: CallId,
    name: Name,
    arguments: z.string(),
    ...uncheckedFields("status namespace"),
  }),
  z.strictObject({
    type: z.literal("function_call_output"),
    call_id: CallId,
    output: Content,
    ...uncheckedFields("id status"),
  }),
  z.strictObject({
    type: z.literal("reasoning"),
    id: itemId("rs"),
    summary: z.array(z.strictObject({ type: z.literal("summary_text"), text: z.string() })),
    ...uncheckedFields("encrypted_content content status"),
  }),
  z.strictObject({ type: z.literal("item_reference"), id: z.string() }),
]);
const Body = z.strictObject({
  ...uncheckedFields(`background context_management conversation include instructions max_tool_calls metadata moderation
    parallel_tool_calls previous_response_id prompt prompt_cache_options prompt_cache_retention safety_identifier
    service_tier store stream stream_options temperature text tool_choice top_logprobs top_p truncation user`),
  model: z.string(),
  input: z.array(Item).min(1),
  max_output_tokens: z.int().min(16).nullish(),
  prompt_cache_key: z.string().max(64).nullish(),
  reasoning: z.strictObject(uncheckedFields("effort summary context mode")).nullish(),
  tools: z
    .array(
      z.strictObject({
        type: z.literal("function"),
        name: Name,
        ...uncheckedFields("description parameters strict defer_loading"),
      }),
    )
    .optional(),
});

function itemsOf({ input = [] }: any): any[] {
  const items = typeof input === "string" ? [{ role: "user", content: input }] : input;
  return items.map((item) => ({ ...item, type: item.type ?? (item.role ? "message" : "item_reference") }));
}

const blocksOf = (body: any) => [body.tools ?? [], body.instructions ?? "", ...itemsOf(body)];
let serial = 0;

export const responses: Protocol = {
  name: "responses",
  path: /\/responses$/,
  callId: (count) => `call_${String(count).padStart(24, "0")}`,
  error: openAiError,

  check(received) {
    const { body } = received;
    checkKey(received);
    checkShape(Body, { ...body, input: itemsOf(body) }, openAiWording);
    refuseIf(body.previous_response_id, `Previous response with id '${body.previous_response_id}' not found.`, {
      code: "previous_response_not_found",
    });
    const model = openAiModel(received.model);
    if (model) {
      checkSettings(model, body, body.reasoning?.effort, "reasoning.effort");
      checkOutputLimit(model, body, "max_output_tokens");
      refuseIf(
        !model.efforts && body.include?.includes("reasoning.encrypted_content"),
        "Encrypted content is not supported with this model.",
        { param: "include" },
      );
    }
    for (const [index, tool] of (body.tools ?? []).entries()) checkFunction(tool, `tools[${index}].parameters`);
    checkItems(itemsOf(body), received.model);
    refuseIf(
      countTokens(blocksOf(body)) > (received.contextWindow ?? model?.window ?? Infinity),
      "Your input exceeds the context window of this model. Please adjust your input and try again.",
      { code: "context_length_exceeded", param: "input" },
    );
  },

  neutral({ body, model }) {
    const messages = systemMessages(body.instructions ? [body.instructions] : []);
    for (const item of itemsOf(body)) addNeutral(messages, item);
    const tools = body.tools?.map((tool) => toolDefinition(tool.name, tool.description, tool.parameters));
    return { model, messages, tools, tool_choice: body.tool_choice, stream: body.stream };
  },

  sendAnswer(response, answer, received) {
    const output = outputOf(answer, received);
    const tokens = reportedTokens(useOpenAiCache(received, blocksOf(received.body)), answer, answer.usage);
    const reason = { length: "max_output_tokens", content_filter: "content_filter" }[answer.finishReason];
    const started = { id: `resp_${++serial}`, object: "response", created_at: 1_800_000_000, model: received.model };
    const ended = {
      ...started,
      status: reason ? "incomplete" : "completed",
      incomplete_details: reason ? { reason } : null,
      output,
      usage: {
        input_tokens: tokens.prompt,
        input_tokens_details: { cached_tokens: tokens.cached, cache_write_tokens: tokens.written },
        output_tokens: tokens.completion,
        output_tokens_details: { reasoning_tokens: 0 },
        total_tokens: tokens.prompt + tokens.completion,
      },
    };
    if (!received.body.stream) return sendJson(response, 200, ended);
    const events = [
      { type: "created", response: { ...started, status: "in_progress", output: [] } },
      ...output.flatMap((item, output_index) => eventsOf(item).map((event) => ({ ...event, output_index }))),
      { type: ended.status, response: ended },
    ];
    sendEvents(
      response,
      events.map((event, sequence_number) => ({ ...event, type: `response.${event.type}`, sequence_number })),
    );
  },
};

function checkItems(items: any[], model: string): void {
  const unanswered = new Set<string>();
  const ids = new Set<string>();
  for (const [index, item] of items.entries()) {
    refuseIf(item.id && ids.has(item.id), `Duplicate item found with id ${item.id}.`, { param: "input" });
    ids.add(item.id);
    refuseIf(
      item.type === "item_reference" || (item.type === "reasoning" && !item.encrypted_content),
      `Item with id '${item.id}' not found. Items are not persisted when \`store\` is set to false. Try again with \`store\` set to true, or remove this item from your input.`,
      { status: 404, param: "input" },
    );
    if (item.type === "reasoning") checkReasoning(item, items[index + 1], model);
    if (item.type === "function_call") unanswered.add(item.call_id);
    refuseIf(
      item.type === "function_call_output" && !unanswered.delete(item.call_id),
      `No tool call found for function call output with call_id ${item.call_id}.`,
      { param: "input" },
    );
    const textType = item.role === "assistant" ? "output_text" : "input_text";
    for (const part of asBlocks(item.type === "message" ? item.content : item.output, textType)) {
      refuseIf(
        ["output_text", "refusal"].includes(part.type) !== (item.role === "assistant"),
        `Invalid value: '${part.type}'. Supported values include '${textType}'.`,
        { code: "invalid_value", param: `input[${index}].content` },
      );
      if (part.type === "input_image") checkImageUrl(part.image_url);
    }
  }
  refuseIf(unanswered.size > 0, `No tool output found for function call ${[...unanswered][0]}.`, { param: "input" });
}

function checkReasoning(item: any, next: any, model: string): void {
  const claims = verify(item.encrypted_content, "openai");
  refuseIf(
    claims?.model !== model || (item.id && claims.subject !== item.id),
    `The encrypted content for item ${item.id} could not be verified.`,
    { code: "invalid_encrypted_content" },
  );
  refuseIf(
    !["function_call", "reasoning"].includes(next?.type) && next?.role !== "assistant",
    `Item '${item.id}' of type 'reasoning' was provided without its required following item.`,
    { param: "input" },
  );
}

function addNeutral(messages: WireMessage[], item: any): void {
  const content = (value: unknown) =>
    contentOf(asBlocks(value).map((part) => (part.image_url ? imagePart(part.image_url) : textPart(part.text))));
  if (item.type === "message") {
    messages.push({ role: item.role === "developer" ? "system" : item.role, content: content(item.content) });
  } else if (item.type === "function_call_output") {
    messages.push({ role: "tool", tool_call_id: item.call_id, content: content(item.output) });
  } else if (item.type === "function_call") {
    if (messages.at(-1)?.role !== "assistant") messages.push(assistantMessage([]));
    const caller = messages.at(-1) as WireMessage;
    caller.tool_calls = [...(caller.tool_calls ?? []), toolCall(item.call_id, item.name, item.arguments)];
  }
}

function outputOf({ message, thinking }: Answer, { body, model }: Received): any[] {
  const output: any[] = [];
  if (thinking && (body.reasoning?.effort ?? openAiModel(model)?.defaultEffort ?? "none") !== "none") {
    const id = `rs_${++serial}`;
    const encrypted = body.include?.includes("reasoning.encrypted_content");
    output.push({
      type: "reasoning",
      id,
      summary: body.reasoning?.summary ? [{ type: "summary_text", text: thinking }] : [],
      encrypted_content: encrypted ? sign({ issuer: "openai", model, subject: id }) : null,
    });
  }
  if (message.content) {
    const content = [{ type: "output_text", text: message.content, annotations: [] }];
    const phase = message.tool_calls ? "commentary" : "final_answer";
    output.push({ type: "message", id: `msg_${++serial}`, role: "assistant", status: "completed", phase, content });
  }
  for (const call of message.tool_calls ?? []) {
    output.push({
      type: "function_call",
      id: `fc_${++serial}`,
      call_id: call.id,
      status: "completed",
      ...call.function,
    });
  }
  return output;
}

function eventsOf(item: any): any[] {
  const item_id = item.id;
  const between = (empty: object, events: object[]) => [
    { type: "output_item.added", item: { ...item, ...empty } },
    ...events.map((event) => ({ ...event, item_id })),
    { type: "output_item.done", item },
  ];
  if (item.type === "function_call") {
    return between({ arguments: "", status: "in_progress" }, [
      ...halves(item.arguments).map((delta) => ({ type: "function_call_arguments.delta", delta })),
      { type: "function_call_arguments.done", arguments: item.arguments },
    ]);
  }
  const textEvents = (parts: any[], partName: string, textName: string, position: object) =>
    parts
      .flatMap((part) => [
        { type: `${partName}.added`, part: { ...part, text: "" } },
        ...words(part.text).map((delta) => ({ type: `${textName}.delta`, delta })),
        { type: `${textName}.done`, text: part.text },
        { type: `${partName}.done`, part },
      ])
      .map((event) => ({ ...event, ...position }));
  return item.type === "reasoning"
    ? between(
        { summary: [] },
        textEvents(item.summary, "reasoning_summary_part", "reasoning_summary_text", { summary_index: 0 }),
      )
    : between(
        { content: [], status: "in_progress" },
        textEvents(item.content, "content_part", "output_text", { content_index: 0 }),
      );
}
