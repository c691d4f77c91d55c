// With a token, the token decides. Without one the port is on loopback, where any web page that the operator has
// open can send to it, so what a browser says about that page decides.
import type { FastifyRequest } from "fastify";
import { KrillError } from "#core/protocol";
import { type HttpPort, isLoopback } from "#runtime/process";

const REMEDY = "To serve others, set KRILL_API_TOKEN.";

/** A page whose own name resolves to loopback counts as our origin to the browser, but sends that name as Host. */
export function checkHost(port: HttpPort, { headers: { host = "" } }: FastifyRequest): void {
  if (port.token || isLoopback(host.replace(/:\d+$/, ""))) return;
  throw new KrillError("forbidden_host", `Without a token, Krill answers only as localhost or 127.0.0.1. ${REMEDY}`, {
    field: "Host",
  });
}

export function checkSender(port: HttpPort, { raw, headers }: FastifyRequest): void {
  if (!port.authorizes(raw)) {
    throw new KrillError("unauthorized", "Send KRILL_API_TOKEN as `Authorization: Bearer <token>`.", {
      field: "Authorization",
    });
  }
  // Browsers leave Origin out of a plain GET, such as an image's, but still say whose page made it.
  const { origin, host, "sec-fetch-site": site = "none" } = headers;
  const ours = (origin === undefined || origin === `http://${host}`) && (site === "none" || site === "same-origin");
  if (port.token || ours) return;
  throw new KrillError(
    "forbidden_origin",
    `Without a token, only Krill's own console may call it from a browser. ${REMEDY}`,
    {
      field: "Origin",
    },
  );
}
