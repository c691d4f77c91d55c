import { randomUUID } from "node:crypto";
import { z } from "zod";
import { type Config, listAgents } from "#core/config";
import { Id, KrillError, type Progress, type Reply } from "#core/protocol";
import { route as routeMessage } from "#core/routing";
import { parseFields } from "../read-json.ts";
import { AnswerText } from "./answer-text.ts";
import { EVENT_STREAM, EventStream, HEARTBEAT_MS } from "./event-stream.ts";
import { describeFailure, FinalError } from "./failures.ts";
import { findThread } from "./openai-thread.ts";
import { Completion, CompletionRequest, type CompletionUsage, completionUsage, Model } from "./openai-wire.ts";
import { headerOf, route, TRACEPARENT } from "./route.ts";

const CHANNEL = "openai";
const CHAT_HEADER = "X-Krill-Chat";
/** The name of whichever agent the channel is routed to. */
const DEFAULT_MODEL = "krill";

const accountOf = (model: string): string | undefined => (model === DEFAULT_MODEL ? undefined : model);

/** A model's name becomes the message's account, so an agent is offered if the dispatch rules lead its id to it. */
function listModels(config: Config): Model[] {
  const reachable = listAgents(config).flatMap(({ id }) =>
    routeMessage(config, { channel: CHANNEL, chat_id: "", account: id }).agentId === id ? id : [],
  );
  return [...new Set([DEFAULT_MODEL, ...reachable])].map((id) => ({
    id,
    object: "model",
    created: 0,
    owned_by: "krill",
  }));
}

function findModel(config: Config, name: string): Model {
  const models = listModels(config);
  const model = models.find(({ id }) => id === name);
  if (model) return model;
  const message = `There is no model "${name}". Use one of: ${models.map(({ id }) => id).join(", ")}.`;
  throw new KrillError("model_not_found", message, { field: "model" });
}

/** Reads a message's progress to its end, passing on each piece of text. */
async function collect(
  items: AsyncIterable<Progress>,
  onText?: (text: string) => Promise<void>,
): Promise<{ text: string; usage?: CompletionUsage; finish_reason: "stop" | "length" }> {
  const answer = new AnswerText();
  let final: Reply | undefined;
  for await (const item of items) {
    if (item.kind === "error") throw new FinalError(item);
    if (item.kind === "reply") final = item;
    const added = answer.add(item);
    if (added) await onText?.(added);
  }
  return {
    text: answer.text,
    usage: final && completionUsage(final.usage),
    finish_reason: final?.truncated ? "length" : "stop",
  };
}

const complete = route({
  id: "createChatCompletion",
  method: "POST",
  path: "/v1/chat/completions",
  summary: "Talk to an agent as if it were an OpenAI model",
  headers: {
    [CHAT_HEADER]: "The chat to speak in. Default: the one that this conversation has had so far.",
    ...TRACEPARENT,
  },
  body: CompletionRequest,
  replies: { 200: [Completion, EVENT_STREAM] },

  async handle({ runtime, exchanges }, { body, request, reply, signal }) {
    const model = findModel(runtime.settings.current.config, body.model).id;
    const named = { [CHAT_HEADER]: headerOf(request, CHAT_HEADER) };
    const chat = parseFields(z.object({ [CHAT_HEADER]: Id.optional() }), named, "invalid_request")[CHAT_HEADER];
    const { remember, ...thread } = await findThread(runtime.redis, body, chat);
    const message = { ...thread, account: accountOf(model), sender_id: body.user, stream: body.stream };
    const items = exchanges.send(CHANNEL, message, { signal, traceparent: headerOf(request, "traceparent") });
    const head = { id: `chatcmpl-${randomUUID()}`, created: Math.floor(Date.now() / 1000), model };

    if (!body.stream) {
      const { text, usage, finish_reason } = await collect(items);
      await remember(text);
      const choice = { index: 0, message: { role: "assistant", content: text }, finish_reason };
      return { ...head, object: "chat.completion", choices: [choice], usage };
    }

    // The stream opens late, so that an early failure can still have its own status.
    let stream: EventStream | undefined;
    const chunk = (fields: object): Promise<void> => {
      stream ??= new EventStream(reply, signal);
      return stream.send(JSON.stringify({ ...head, object: "chat.completion.chunk", ...fields }));
    };
    const write = (delta: object, finish_reason: string | null = null): Promise<void> =>
      chunk({ choices: [{ index: 0, delta: stream ? delta : { role: "assistant", ...delta }, finish_reason }] });
    const impatience = setTimeout(() => stream ?? write({ content: "" }), HEARTBEAT_MS);
    try {
      const { text, usage, finish_reason } = await collect(items, (content) => write({ content }));
      await remember(text);
      await write({}, finish_reason);
      if (body.stream_options?.include_usage) await chunk({ choices: [], usage });
      await stream?.send("[DONE]");
    } catch (error) {
      if (!stream) throw error;
      if (!signal.aborted) await stream.send(JSON.stringify(describeFailure(error, request.url, runtime).body));
    } finally {
      clearTimeout(impatience);
      stream?.end();
    }
    return undefined;
  },
});

export const openAiRoutes = [
  complete,
  route({
    id: "listModels",
    method: "GET",
    path: "/v1/models",
    summary: "List the agents that /v1 can reach",
    replies: { 200: [z.object({ object: z.literal("list"), data: z.array(Model) })] },
    handle: async ({ runtime }) => ({ object: "list", data: listModels(runtime.settings.current.config) }),
  }),
  route({
    id: "getModel",
    method: "GET",
    path: "/v1/models/:model",
    summary: "Describe one of them",
    params: CompletionRequest.pick({ model: true }),
    replies: { 200: [Model] },
    handle: async ({ runtime }, { params }) => findModel(runtime.settings.current.config, params.model),
  }),
];
