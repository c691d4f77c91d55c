import { randomUUID } from "node:crypto";
import type { TurnRequest } from "#core/protocol";
import { parseFields } from "../read-json.ts";
import { EVENT_STREAM, type EventStream } from "./event-stream.ts";
import { describeFailure } from "./failures.ts";
import { findModel } from "./openai-models.ts";
import { streamLate } from "./openai-stream.ts";
import { type Answer, OpenAiTurn, TURN_HEADERS } from "./openai-turn.ts";
import {
  Completion,
  CompletionOptions,
  CompletionRequest,
  completionUsage,
  linesOf,
  requestFrom,
} from "./openai-wire.ts";
import { type HttpRuntime, route } from "./route.ts";

function finishReason({ call, truncated }: Answer): string {
  return call ? "tool_calls" : truncated ? "length" : "stop";
}

function toolCalls({ call }: Answer): object[] | undefined {
  if (!call) return undefined;
  return [
    { id: call.call_id, type: "function", function: { name: call.tool, arguments: JSON.stringify(call.arguments) } },
  ];
}

/** Beside Krill 0.1.0 they are ignored, as that build ignores them. */
async function honoured(
  { settings, fleet, redis }: HttpRuntime,
  body: CompletionRequest,
  fields: unknown,
): Promise<TurnRequest> {
  if (settings.current.config.krill.ignore_v1_options) return {};
  const request = requestFrom(body, parseFields(CompletionOptions, fields, "invalid_request"));
  return redis.status !== "ready" || (await fleet.allSupport("feature:requests")) ? request : {};
}

export const createChatCompletion = route({
  id: "createChatCompletion",
  method: "POST",
  path: "/v1/chat/completions",
  summary: "Talk to an agent as if it were an OpenAI model",
  headers: TURN_HEADERS,
  body: CompletionRequest,
  replies: { 200: [Completion, EVENT_STREAM] },

  async handle(api, { body, fields, request, reply, signal }) {
    const { runtime } = api;
    const model = findModel(runtime.settings.current.config, body.model).id;
    const question = { model, user: body.user, lines: linesOf(body), stream: body.stream === true };
    const turn = new OpenAiTurn(
      api,
      { request, signal },
      { ...question, request: await honoured(runtime, body, fields) },
    );
    const head = { id: `chatcmpl-${randomUUID()}`, created: Math.floor(Date.now() / 1000), model };

    if (!body.stream) {
      const answer = await turn.run();
      const content = answer.text || (answer.call ? null : "");
      const message = { role: "assistant", content, tool_calls: toolCalls(answer) };
      const choices = [{ index: 0, message, finish_reason: finishReason(answer) }];
      return { ...head, object: "chat.completion", choices, usage: completionUsage(answer.usage) };
    }

    const chunk = (stream: EventStream, fields: object): Promise<void> =>
      stream.send(JSON.stringify({ ...head, object: "chat.completion.chunk", ...fields }));
    const write = (stream: EventStream, delta: object, finish_reason: string | null = null): Promise<void> =>
      chunk(stream, { choices: [{ index: 0, delta, finish_reason }] });
    return streamLate(reply, signal, {
      open: (stream) => write(stream, { role: "assistant", content: "" }),
      async run(opened) {
        const answer = await turn.run(async (content) => write(await opened(), { content }));
        const stream = await opened();
        const tool_calls = toolCalls(answer)?.map((call, index) => ({ index, ...call }));
        if (tool_calls) await write(stream, { tool_calls });
        await write(stream, {}, finishReason(answer));
        if (body.stream_options?.include_usage)
          await chunk(stream, { choices: [], usage: completionUsage(answer.usage) });
      },
      fail: (stream, error) => stream.send(JSON.stringify(describeFailure(error, request.url, runtime).body)),
    });
  },
});
