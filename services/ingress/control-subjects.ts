import type { Msg } from "nats";
import { type ControlFailure, errorText, KrillError, subjects } from "#core/protocol";
import { answerRequests, type Runtime, type Service } from "#runtime/process";
import type { Control } from "./control.ts";
import { readObject } from "./read-json.ts";

/** Answers `krill.control.<verb>` and `krill.control.<verb>.<channel>`. */
export function serveControl(
  { bus, settings, log }: Pick<Runtime, "bus" | "settings" | "log">,
  control: Control,
): Promise<Service> {
  const replyTo = async ({ subject, data }: Msg): Promise<object> => {
    const [verb = "", ...scope] = subject.slice(subjects.control("").length).toLowerCase().split(".");
    try {
      const fields =
        data.length > 0 ? readObject(data, settings.current.config.krill.limits.json_depth, "invalid_request") : {};
      return { ok: true, ...(await control.handle(verb, fields, { channel: scope.join(".") || undefined })) };
    } catch (error) {
      if (!(error instanceof KrillError)) log.error({ err: error, verb }, "a control request failed");
      const code = error instanceof KrillError ? error.code : "internal_error";
      return { ok: false, code, message: errorText(error) } satisfies ControlFailure;
    }
  };

  return answerRequests(bus, { subject: subjects.control(">"), queue: "ingress" }, replyTo);
}
