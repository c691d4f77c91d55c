// With a token, the token decides. Without one the port is on loopback, where any web page that the operator has
// open can send to it, so what a browser says about that page decides.
import type { FastifyRequest } from "fastify";
import { KrillError } from "#core/protocol";
import { bearerOf, type HttpPort, isLoopback } from "#runtime/process";
import type { Caller } from "../access.ts";
import type { Tokens } from "./tokens.ts";

const REMEDY = "To serve others, set KRILL_API_TOKEN.";

export type Identity = Caller & { expiresMs?: number };

/** A page whose own name resolves to loopback counts as our origin to the browser, but sends that name as Host. */
export function checkHost(port: HttpPort, { headers: { host = "" } }: FastifyRequest): void {
  if (port.needsToken || isLoopback(host.replace(/:\d+$/, ""))) return;
  throw new KrillError("forbidden_host", `Without a token, Krill answers only as localhost or 127.0.0.1. ${REMEDY}`, {
    field: "Host",
  });
}

export async function identify(port: HttpPort, tokens: Tokens | undefined, request: FastifyRequest): Promise<Identity> {
  if (!port.needsToken) checkOrigin(request);
  if (port.authorizes(request.raw)) return {};
  const bearer = bearerOf(request.raw);
  if (!tokens || !bearer) {
    const what = tokens ? "a user's token or KRILL_API_TOKEN" : "KRILL_API_TOKEN";
    throw new KrillError("unauthorized", `Send ${what} as \`Authorization: Bearer <token>\`.`, {
      field: "Authorization",
    });
  }
  const verified = await tokens.verify(bearer);
  return { ...verified, channel: verified.person.channel };
}

function checkOrigin({ headers }: FastifyRequest): void {
  // Browsers leave Origin out of a plain GET, such as an image's, but still say whose page made it.
  const { origin, host, "sec-fetch-site": site = "none" } = headers;
  if ((origin === undefined || origin === `http://${host}`) && (site === "none" || site === "same-origin")) return;
  throw new KrillError(
    "forbidden_origin",
    `Without a token, only Krill's own console may call it from a browser. ${REMEDY}`,
    { field: "Origin" },
  );
}

/** What lets a page of one of `origins` read the response. Tokens travel in a header, so no cookies are allowed. */
export function corsHeaders(origins: string[], { headers, method }: FastifyRequest): Record<string, string> {
  const { origin = "", "access-control-request-headers": asked } = headers;
  if (origins.length === 0) return {};
  if (!origin || !origins.some((allowed) => allowed === "*" || allowed === origin)) return { vary: "Origin" };
  return {
    vary: "Origin",
    "access-control-allow-origin": origin,
    "access-control-expose-headers": "content-disposition, x-should-retry",
    ...(method === "OPTIONS" && {
      "access-control-allow-methods": "GET, POST, DELETE",
      "access-control-allow-headers": asked || "authorization, content-type",
      "access-control-max-age": "600",
    }),
  };
}
