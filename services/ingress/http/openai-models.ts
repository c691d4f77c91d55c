import { z } from "zod";
import { type Config, listAgents } from "#core/config";
import { KrillError } from "#core/protocol";
import { route as routeMessage } from "#core/routing";
import { route } from "./route.ts";

export const CHANNEL = "openai";
/** The name of whichever agent the channel is routed to. */
const DEFAULT_MODEL = "krill";

export const ModelName = z.string().trim().toLowerCase();
const Model = z.object({ id: z.string(), object: z.literal("model"), created: z.int(), owned_by: z.string() });
type Model = z.infer<typeof Model>;

export const accountOf = (model: string): string | undefined => (model === DEFAULT_MODEL ? undefined : model);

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

export function findModel(config: Config, name: string): Model {
  const models = listModels(config);
  const model = models.find(({ id }) => id === name);
  if (model) return model;
  const message = `There is no model "${name}". Use one of: ${models.map(({ id }) => id).join(", ")}.`;
  throw new KrillError("model_not_found", message, { field: "model" });
}

export const modelRoutes = [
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
    params: z.object({ model: ModelName }),
    replies: { 200: [Model] },
    handle: async ({ runtime }, { params }) => findModel(runtime.settings.current.config, params.model),
  }),
];
