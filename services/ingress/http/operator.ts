// What the console shows of a deployment.
import { z } from "zod";
import { listModelNames } from "#core/config";
import { Channel, KeptRequest, KrillError } from "#core/protocol";
import {
  DeadLetterPage,
  FleetReport,
  listSessions,
  PendingApproval,
  pendingApprovals,
  Replayed,
  reportFleet,
  SessionPage,
  Sessions,
  StoredDeadLetter,
} from "#runtime/admin";
import { readRequest } from "#runtime/requests";
import { requireRedis } from "../require-redis.ts";
import { type HttpRuntime, route } from "./route.ts";

const limit = z.coerce.number().int().min(1).max(1000).default(50);
const sessionKey = z.object({ key: z.string().min(1).max(1024) });
const letterId = z.object({ id: z.coerce.number().int().min(1) });

function withRedis(runtime: HttpRuntime): HttpRuntime {
  requireRedis(runtime.redis);
  return runtime;
}

export const operatorRoutes = [
  route({
    id: "listSessions",
    method: "GET",
    path: "/api/sessions",
    summary: "List sessions, newest first",
    query: z.object({ search: z.string().max(1024).optional(), limit }),
    replies: { 200: [SessionPage] },
    handle({ runtime, index }, { query, signal }) {
      const { settings, log, redis } = withRedis(runtime);
      return listSessions(new Sessions(settings.current, log, redis), { ...query, index, signal });
    },
  }),
  route({
    id: "describeSession",
    method: "GET",
    path: "/api/sessions/:key",
    summary: "Name a session's chat, and the models that a fork of it may use",
    params: sessionKey,
    replies: { 200: [z.object({ channel: z.string(), chat_id: z.string(), models: z.array(z.string()) })] },
    async handle({ runtime, control }, { params, caller }) {
      const models = listModelNames(withRedis(runtime).settings.current.config);
      const { channel, chat_id } = (await control.find(params.key, caller)).origin.context;
      return { channel, chat_id, models };
    },
  }),
  route({
    id: "getRequest",
    method: "GET",
    path: "/api/sessions/:key/request",
    summary: "Fetch a request that a model was sent, with its reply",
    params: sessionKey,
    query: z.object({
      turn_id: z.string().max(1024),
      iteration: z.coerce.number().int().min(1),
      time: z.iso.datetime().optional().describe("Of the `agent.llm.request` event, if the iteration had several."),
    }),
    replies: { 200: [KeptRequest] },
    async handle({ runtime, control }, { params, query, caller }) {
      const { bus, settings } = withRedis(runtime);
      const { sessionKey } = (await control.find(params.key, caller)).origin.route;
      const request = await readRequest(bus, sessionKey, query);
      if (request) return request;
      const cause = settings.current.config.krill.keep_requests
        ? "A request is kept from the end of its call, for a day or until its stream is full."
        : "Set krill.keep_requests to true to keep later ones.";
      throw new KrillError("unknown_request", `This request is not kept. ${cause}`);
    },
  }),
  route({
    id: "listApprovals",
    method: "GET",
    path: "/api/approvals",
    summary: "List the tool calls that wait for a person",
    replies: { 200: [z.object({ approvals: z.array(PendingApproval) })] },
    handle: async ({ runtime }) => ({ approvals: await pendingApprovals(withRedis(runtime)) }),
  }),
  route({
    id: "reportFleet",
    method: "GET",
    path: "/api/fleet",
    summary: "List the running processes and the depth of each queue",
    replies: { 200: [FleetReport] },
    handle: ({ runtime }) => reportFleet(withRedis(runtime)),
  }),
  route({
    id: "listDeadLetters",
    method: "GET",
    path: "/api/dead",
    summary: "List dead letters, newest first",
    query: z.object({ channel: Channel.optional(), limit }),
    replies: { 200: [DeadLetterPage] },
    handle: ({ dead }, { query }) => dead.list(query),
  }),
  route({
    id: "getDeadLetter",
    method: "GET",
    path: "/api/dead/:id",
    summary: "Fetch a dead letter with all of its body",
    params: letterId,
    replies: { 200: [StoredDeadLetter] },
    handle: ({ dead }, { params }) => dead.get(params.id),
  }),
  route({
    id: "replayDeadLetter",
    method: "POST",
    path: "/api/dead/:id/replay",
    summary: "Publish a dead letter again under a fresh message_id, and remove it",
    params: letterId,
    body: z.object({ body: z.string().optional().describe("Sent in place of the letter's own body.") }),
    replies: { 200: [Replayed] },
    handle: ({ dead }, { params, body }) => dead.replay(params.id, body.body),
  }),
  route({
    id: "discardDeadLetter",
    method: "DELETE",
    path: "/api/dead/:id",
    summary: "Remove a dead letter",
    params: letterId,
    replies: { 200: [z.object({ ok: z.literal(true) })] },
    handle: ({ dead }, { params }) => dead.discard(params.id).then(() => ({ ok: true })),
  }),
];
