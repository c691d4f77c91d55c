import type { Msg } from "nats";
import { z } from "zod";
import { CHANNEL_PATTERN, errorText, STREAMS, subjects } from "#core/protocol";
import { answerRequests, type Runtime, type Service } from "#runtime/process";
import { parseFields, readObject } from "./read-json.ts";

const PREFIX = "krill.consumer.";

/** The settings that a channel may choose. Any other is dropped. */
const ConsumerRequest = z.object({
  config: z
    .object({
      description: z.string(),
      deliver_policy: z.string(),
      opt_start_seq: z.number(),
      opt_start_time: z.string(),
      ack_policy: z.string(),
      ack_wait: z.number(),
      backoff: z.array(z.number()),
      max_deliver: z.number(),
      max_ack_pending: z.number(),
      inactive_threshold: z.number(),
      deliver_subject: z.literal("", "only a pull consumer is allowed").nullable(),
    })
    .partial(),
});

/**
 * Creates a channel's durable consumer on its behalf; deploy/nats.conf maps JetStream's own subjects to this one.
 * Left to itself, a channel could name any `deliver_subject`, and NATS would publish there with no check.
 */
export function serveChannelConsumers({ bus }: Pick<Runtime, "bus">): Promise<Service> {
  const create = async ({ subject, data }: Msg): Promise<object> => {
    const channel = parseFields(z.string().regex(CHANNEL_PATTERN), subject.slice(PREFIX.length), "invalid_request");
    const { config } = parseFields(ConsumerRequest, readObject(data, 8, "invalid_request"), "invalid_request");
    const request = {
      stream_name: STREAMS.outbound,
      config: { ...config, durable_name: channel, filter_subject: subjects.outbound(channel) },
    };
    const api = `$JS.API.CONSUMER.DURABLE.CREATE.${STREAMS.outbound}.${channel}`;
    return (await bus.nats.request(api, JSON.stringify(request), { timeout: 4000 })).json();
  };
  return answerRequests(bus, { subject: `${PREFIX}*`, queue: "ingress" }, (request) =>
    create(request).catch((error) => ({ error: { code: 400, description: errorText(error) } })),
  );
}
