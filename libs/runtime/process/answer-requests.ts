import type { Msg } from "nats";
import type { Bus } from "#infra/nats";
import type { Service } from "./run.ts";

/** Answers the requests on a subject with JSON. Every member of `queue` takes a share. `replyTo` must not reject. */
export async function answerRequests(
  bus: Bus,
  { subject, queue }: { subject: string; queue: string },
  replyTo: (request: Msg) => Promise<object>,
): Promise<Service> {
  const inHand = new Set<Promise<void>>();
  const subscription = bus.nats.subscribe(subject, {
    queue,
    callback(error, request) {
      if (error) return;
      const answered = replyTo(request).then((body) => {
        inHand.delete(answered);
        // The requester picks the reply subject, and must not get Krill to publish where the requester may not.
        if (request.reply && !/^(krill\.|\$)/.test(request.reply))
          bus.publishBestEffort(request.reply, JSON.stringify(body));
      });
      inHand.add(answered);
    },
  });
  await bus.nats.flush();

  return {
    async close() {
      if (bus.connected) await subscription.drain().catch(() => {});
      await Promise.all(inHand);
    },
  };
}
