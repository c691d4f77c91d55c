import type { Msg } from "nats";
import { type ControlFailure, errorText, KrillError, subjects } from "#protocol";
import type { Runtime, Service } from "#service";
import type { Control } from "./control.ts";
import { readObject } from "./read-json.ts";

/** Answers `krill.control.<verb>` and `krill.control.<verb>.<channel>`. Every replica takes a share. */
export async function serveControl({ bus, settings, log }: Runtime, control: Control): Promise<Service> {
  const inHand = new Set<Promise<void>>();

  const replyTo = async ({ subject, data }: Msg): Promise<object> => {
    const [verb = "", ...scope] = subject.slice(subjects.control("").length).toLowerCase().split(".");
    try {
      const fields =
        data.length > 0 ? readObject(data, settings.current.config.krill.limits.json_depth, "invalid_request") : {};
      return { ok: true, ...(await control.handle(verb, fields, scope.join(".") || undefined)) };
    } catch (error) {
      if (!(error instanceof KrillError)) log.error({ err: error, verb }, "a control request failed");
      const code = error instanceof KrillError ? error.code : "internal_error";
      return { ok: false, code, message: errorText(error) } satisfies ControlFailure;
    }
  };

  const subscription = bus.nats.subscribe(subjects.control(">"), {
    queue: "ingress",
    callback(error, request) {
      if (error) return;
      const answered = replyTo(request).then((body) => {
        inHand.delete(answered);
        // The requester picks the reply subject, and must not get Krill to publish where the requester may not.
        if (request.reply && !/^(krill\.|\$)/.test(request.reply)) bus.cast(request.reply, JSON.stringify(body));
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
