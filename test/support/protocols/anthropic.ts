// Anthropic Messages: its headers, errors and stream. What the models accept is in claude.ts.
import { checkClaude, claudeReply, joinedMessages } from "./claude.ts";
import {
  assistantMessage,
  contentOf,
  imagePart,
  type NeutralRequest,
  systemMessages,
  textPart,
  toolCall,
  toolDefinition,
  userMessages,
  type WireMessage,
} from "./neutral.ts";
import { asBlocks, halves, type Protocol, refuseIf, sendEvents, sendJson, words } from "./protocol.ts";

const ERROR_TYPES = {
  401: "authentication_error",
  402: "billing_error",
  403: "permission_error",
  404: "not_found_error",
  413: "request_too_large",
  429: "rate_limit_error",
  529: "overloaded_error",
};

export const anthropic: Protocol = {
  name: "anthropic",
  path: /\/messages$/,
  neutral: ({ body }) => neutralOfMessages(body),
  callId: (serial) => `toolu_${String(serial).padStart(24, "0")}`,

  check({ headers, body, contextWindow }) {
    const hasKey = headers["x-api-key"] || /^Bearer \S/.test(headers.authorization ?? "");
    refuseIf(!hasKey, "x-api-key header is required", { status: 401 });
    const version = headers["anthropic-version"];
    refuseIf(!version, "anthropic-version: header is required");
    refuseIf(version !== "2023-06-01", `anthropic-version: "${version}" is not a valid version`);
    checkClaude(body, String(headers["anthropic-beta"]).split(/\s*,\s*/), contextWindow);
  },

  sendAnswer(response, answer, received) {
    const { content, stop, tokens } = claudeReply(received.body, answer, received);
    const usage = {
      input_tokens: tokens.prompt - tokens.cached - tokens.written,
      cache_read_input_tokens: tokens.cached,
      cache_creation_input_tokens: tokens.written,
      output_tokens: tokens.completion,
    };
    const message = { id: "msg_01", type: "message", role: "assistant", model: received.model, stop_sequence: null };
    if (!received.body.stream) {
      const whole = content.map(({ arguments: text, ...block }) => ({ ...block, input: text && JSON.parse(text) }));
      return sendJson(response, 200, { ...message, content: whole, stop_reason: stop, usage });
    }
    sendEvents(response, [
      {
        type: "message_start",
        message: { ...message, content: [], stop_reason: null, usage: { ...usage, output_tokens: 1 } },
      },
      { type: "ping" },
      ...content.flatMap((block, index) => {
        const [content_block, ...deltas] = piecesOf(block);
        return [
          { type: "content_block_start", index, content_block },
          ...deltas.map((delta) => ({ type: "content_block_delta", index, delta })),
          { type: "content_block_stop", index },
        ];
      }),
      { type: "message_delta", delta: { stop_reason: stop, stop_sequence: null }, usage },
      { type: "message_stop" },
    ]);
  },

  error({ status, message }) {
    const type = ERROR_TYPES[status] ?? (status >= 500 ? "api_error" : "invalid_request_error");
    return { body: { type: "error", error: { type, message }, request_id: "req_01" } };
  },
};

/** The empty block, then its deltas. */
function piecesOf({ type, ...block }: any): object[] {
  if (type === "text") return [{ type, text: "" }, ...words(block.text).map((text) => ({ type: "text_delta", text }))];
  if (type === "thinking") {
    return [
      { type, thinking: "", signature: "" },
      ...words(block.thinking).map((thinking) => ({ type: "thinking_delta", thinking })),
      { type: "signature_delta", signature: block.signature },
    ];
  }
  return [
    { type, id: block.id, name: block.name, input: {} },
    ...halves(block.arguments).map((partial_json) => ({ type: "input_json_delta", partial_json })),
  ];
}

export function neutralOfMessages(body: any): NeutralRequest {
  const choice = body.tool_choice?.type;
  return {
    model: body.model,
    messages: [
      ...systemMessages(asBlocks(body.system).map(({ text }) => text)),
      ...joinedMessages(body).flatMap(split),
    ],
    tools: body.tools?.map((tool) => toolDefinition(tool.name, tool.description, tool.input_schema)),
    tool_choice: choice === "any" ? "required" : choice,
    stream: body.stream,
  };
}

function split({ role, content }: { role: string; content: any[] }): WireMessage[] {
  const only = (...types: string[]) => content.filter(({ type }) => types.includes(type));
  if (role === "assistant") {
    const texts = only("text").map(({ text }) => text);
    const calls = only("tool_use").map(({ id, name, input }) => toolCall(id, name, input));
    return [assistantMessage(texts, calls)];
  }
  const results = only("tool_result").map((result) => ({
    role: "tool",
    tool_call_id: result.tool_use_id,
    content: contentOf(asBlocks(result.content).map(partOf)),
  }));
  return [...results, ...userMessages(only("text", "image").map(partOf))];
}

function partOf({ text, source }: any) {
  return source ? imagePart(source.url ?? `data:${source.media_type};base64,${source.data}`) : textPart(text);
}
