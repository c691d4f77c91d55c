import { z } from "zod";
import { Channel, CONTROL_VERBS, errorCode, InboundMessage, KrillError, Reply } from "#core/protocol";
import { finalOf, publishInbound, withId } from "#infra/nats";
import { FinalError } from "./failures.ts";
import { ownMessage } from "./own-message.ts";
import { type HttpRoute, headerOf, route, TRACEPARENT } from "./route.ts";

/** The session and the agent are absent while Redis is out of reach. */
const Accepted = CONTROL_VERBS.route.reply.partial().extend({
  message_id: z.string(),
  last_event_id: z.string().describe("Follow the session with this Last-Event-ID to miss nothing of the answer."),
});

export const postMessage = route({
  id: "postMessage",
  method: "POST",
  path: "/api/channels/:channel/messages",
  summary: "Publish a message on krill.inbound.<channel>",
  params: z.object({ channel: Channel }),
  query: z.object({ wait: z.stringbool().default(false).describe("Respond with the final answer.") }),
  headers: TRACEPARENT,
  body: InboundMessage,
  replies: { 200: [Reply], 202: [Accepted] },

  async handle(api, { caller, params: { channel }, query, body: given, fields, request, reply, signal }) {
    const { runtime, control, exchanges } = api;
    const { bus, settings } = runtime;
    const own = caller.person && (await ownMessage(api, caller.person, { ...given, channel }, fields));
    const body = own?.message ?? given;
    const { message_bytes } = settings.current.config.krill.limits;
    if (Buffer.byteLength(body.content ?? "") > message_bytes) {
      const remedy = "Send the text as a file, or raise krill.limits.message_bytes.";
      throw new KrillError("message_too_large", `content: is over ${message_bytes} bytes. ${remedy}`, {
        field: "content",
      });
    }
    const traceparent = headerOf(request, "traceparent");
    if (query.wait) {
      const final = await finalOf(exchanges.send(channel, body, { signal, traceparent, accepts: own?.isAnswer }));
      if (final.kind === "error") throw new FinalError(final);
      return final;
    }

    const message = withId(body);
    const destination = await control.handle("route", { ...body, channel }).catch((error) => {
      if (errorCode(error) !== "unavailable") throw error;
    });
    const { outbound, events } = await bus.newest();
    await publishInbound(bus.nats, channel, JSON.stringify(message), { traceparent });
    void reply.code(202);
    return { message_id: message.message_id, ...destination, last_event_id: `${outbound}-${events}` };
  },
});

export const controlRoutes: HttpRoute[] = Object.entries(CONTROL_VERBS).map(([verb, { request, reply }]) =>
  route({
    id: verb,
    method: "POST",
    path: `/api/control/${verb}`,
    summary: `The control verb \`${verb}\``,
    body: request as z.ZodType,
    replies: { 200: [(reply as z.ZodObject).extend({ ok: z.literal(true) })] },
    handle: async ({ control }, { fields, caller }) => ({ ok: true, ...(await control.handle(verb, fields, caller)) }),
  }),
);
