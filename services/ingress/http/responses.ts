// POST /v1/responses, by the Open Responses specification.
import { randomUUID } from "node:crypto";
import { z } from "zod";
import type { Usage } from "#core/protocol";
import { EVENT_STREAM, type EventStream } from "./event-stream.ts";
import { describeFailure } from "./failures.ts";
import { findModel } from "./openai-models.ts";
import { streamLate } from "./openai-stream.ts";
import { type Answer, OpenAiTurn, TURN_HEADERS } from "./openai-turn.ts";
import { linesOf, previousOf, ResponseRequest, requestFrom } from "./responses-wire.ts";
import { route } from "./route.ts";

const Response = z.looseObject({
  id: z.string(),
  object: z.literal("response"),
  status: z.enum(["completed", "incomplete"]),
  output: z.array(z.looseObject({ type: z.enum(["message", "function_call"]), id: z.string() })),
});

const seconds = (): number => Math.floor(Date.now() / 1000);
const textPart = (text: string): object => ({ type: "output_text", text, annotations: [], logprobs: [] });

function usageOf({
  prompt_tokens,
  completion_tokens,
  total_tokens,
  cached_tokens = 0,
  reasoning_tokens = 0,
}: Usage): object {
  return {
    input_tokens: prompt_tokens,
    input_tokens_details: { cached_tokens },
    output_tokens: completion_tokens,
    output_tokens_details: { reasoning_tokens },
    total_tokens,
  };
}

/** One response as it grows, and the events that tell of it. */
class ResponseWriter {
  readonly id: string;
  readonly #suffix = randomUUID().replaceAll("-", "");
  readonly #createdAt = seconds();
  #sequence = 0;
  #hasText = false;

  constructor(private readonly request: ResponseRequest) {
    this.id = `resp_${this.#suffix}`;
  }

  /** The specification requires every field. Those that the agent decides have their defaults. */
  resource(answer?: Answer): object {
    const { model, instructions, previous_response_id, tools = [], tool_choice, text, metadata = {} } = this.request;
    const format = text?.format ?? { type: "text" };
    return {
      id: this.id,
      object: "response",
      created_at: this.#createdAt,
      completed_at: answer ? seconds() : null,
      status: answer ? (answer.truncated ? "incomplete" : "completed") : "in_progress",
      incomplete_details: answer?.truncated ? { reason: "max_output_tokens" } : null,
      error: null,
      model,
      output: answer ? [this.#message(answer), this.#call(answer)].filter(Boolean) : [],
      usage: answer ? usageOf(answer.usage) : null,
      instructions: instructions ?? null,
      previous_response_id: previous_response_id ?? null,
      tools: tools.map((tool) => ({ description: null, parameters: null, strict: null, ...tool })),
      tool_choice: tool_choice ?? "auto",
      text: { format: format.type === "json_schema" ? { description: null, strict: false, ...format } : format },
      metadata,
      ...{ truncation: "auto", parallel_tool_calls: false, store: true, background: false, service_tier: "default" },
      ...{ temperature: 1, top_p: 1, presence_penalty: 0, frequency_penalty: 0, top_logprobs: 0, reasoning: null },
      ...{ max_output_tokens: null, max_tool_calls: null, safety_identifier: null, prompt_cache_key: null },
    };
  }

  emit(stream: EventStream, type: string, fields: object): Promise<void> {
    return stream.send(JSON.stringify({ type, sequence_number: this.#sequence++, ...fields }), { event: type });
  }

  async text(stream: EventStream, delta: string): Promise<void> {
    if (!this.#hasText) {
      this.#hasText = true;
      const item = { type: "message", id: this.#textAt.item_id, role: "assistant", status: "in_progress", content: [] };
      await this.emit(stream, "response.output_item.added", { output_index: 0, item });
      await this.emit(stream, "response.content_part.added", { ...this.#textAt, part: textPart("") });
    }
    await this.emit(stream, "response.output_text.delta", { ...this.#textAt, delta, logprobs: [] });
  }

  async finish(stream: EventStream, answer: Answer): Promise<void> {
    const [message, call] = [this.#message(answer), this.#call(answer)];
    if (message) {
      if (!this.#hasText) await this.text(stream, "");
      await this.emit(stream, "response.output_text.done", { ...this.#textAt, text: answer.text, logprobs: [] });
      await this.emit(stream, "response.content_part.done", { ...this.#textAt, part: textPart(answer.text) });
      await this.emit(stream, "response.output_item.done", { output_index: 0, item: message });
    }
    if (call) {
      const at = { item_id: call.id, output_index: message ? 1 : 0 };
      const begun = { ...call, arguments: "", status: "in_progress" };
      await this.emit(stream, "response.output_item.added", { output_index: at.output_index, item: begun });
      await this.emit(stream, "response.function_call_arguments.delta", { ...at, delta: call.arguments });
      await this.emit(stream, "response.function_call_arguments.done", {
        ...at,
        name: call.name,
        arguments: call.arguments,
      });
      await this.emit(stream, "response.output_item.done", { output_index: at.output_index, item: call });
    }
    await this.emit(stream, `response.${answer.truncated ? "incomplete" : "completed"}`, {
      response: this.resource(answer),
    });
  }

  get #textAt(): { item_id: string; output_index: number; content_index: number } {
    return { item_id: `msg_${this.#suffix}`, output_index: 0, content_index: 0 };
  }

  #message({ text, call, truncated }: Answer): object | undefined {
    if (call && !text) return undefined;
    const status = truncated ? "incomplete" : "completed";
    return { type: "message", id: this.#textAt.item_id, role: "assistant", status, content: [textPart(text)] };
  }

  #call({ call }: Answer): Record<"type" | "id" | "call_id" | "name" | "arguments" | "status", string> | undefined {
    if (!call) return undefined;
    const { call_id, tool: name } = call;
    const id = `fc_${this.#suffix}`;
    return { type: "function_call", id, call_id, name, arguments: JSON.stringify(call.arguments), status: "completed" };
  }
}

export const createResponse = route({
  id: "createResponse",
  method: "POST",
  path: "/v1/responses",
  summary: "Talk to an agent through OpenAI's Responses API",
  headers: TURN_HEADERS,
  body: ResponseRequest,
  replies: { 200: [Response, EVENT_STREAM] },

  async handle(api, { body, request, reply, signal }) {
    const writer = new ResponseWriter(body);
    const turn = new OpenAiTurn(
      api,
      { request, signal },
      {
        id: writer.id,
        model: findModel(api.runtime.settings.current.config, body.model).id,
        user: body.user,
        lines: linesOf(body),
        previous: previousOf(body),
        request: requestFrom(body),
        stream: body.stream === true,
      },
    );
    if (!body.stream) return writer.resource(await turn.run());

    return streamLate(reply, signal, {
      async open(stream) {
        for (const type of ["response.created", "response.in_progress"]) {
          await writer.emit(stream, type, { response: writer.resource() });
        }
      },
      async run(opened) {
        const answer = await turn.run(async (text) => writer.text(await opened(), text));
        await writer.finish(await opened(), answer);
      },
      async fail(stream, cause) {
        const { error } = describeFailure(cause, request.url, api.runtime).body as {
          error: { code: string; message: string };
        };
        await writer.emit(stream, "error", { error });
        const response = {
          ...writer.resource(),
          status: "failed",
          error: { code: error.code, message: error.message },
        };
        await writer.emit(stream, "response.failed", { response });
        await stream.send("[DONE]");
      },
    });
  },
});
