// What the console shows of a deployment.
import { z } from "zod";
import { Channel, KrillError } from "#core/protocol";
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
import { type HttpRuntime, route } from "./route.ts";

const limit = z.coerce.number().int().min(1).max(1000).default(50);
const letterId = z.object({ id: z.coerce.number().int().min(1) });

/** Commands to a Redis that is down would wait for it. */
function withRedis(runtime: HttpRuntime): HttpRuntime {
  if (runtime.redis.status === "ready") return runtime;
  throw new KrillError("unavailable", "Redis is out of reach. Try again shortly.");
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
