import type { RequestListener } from "node:http";
import { type FastifyReply, type FastifyRequest, fastify } from "fastify";
import { CONTROL_VERBS, KrillError, timerMs } from "#core/protocol";
import { Exchanges } from "#infra/nats";
import { DeadLetters, SessionIndex } from "#runtime/admin";
import type { HttpPort } from "#runtime/process";
import { asSpeaker, authorize } from "../access.ts";
import type { Control } from "../control.ts";
import { parseFields, readObject } from "../read-json.ts";
import { serveConsole } from "./console.ts";
import { describeFailure } from "./failures.ts";
import { Followers } from "./followers.ts";
import { checkHost, corsHeaders, type Identity, identify } from "./guard.ts";
import type { Api, HttpRoute, HttpRuntime } from "./route.ts";
import { ROUTES } from "./routes.ts";

const INVALID = "invalid_request";
const MAX_JSON_BYTES = 32 * 2 ** 20;

export async function createApp(runtime: HttpRuntime, port: HttpPort, control: Control): Promise<RequestListener> {
  const { bus, settings, draining } = runtime;
  const exchanges = new Exchanges(bus.nats, (verb, request) => control.handle(verb, request) as Promise<never>);
  const api: Api = {
    runtime,
    control,
    exchanges,
    followers: new Followers(bus),
    dead: new DeadLetters(bus.nats),
    index: new SessionIndex(),
  };

  const fail = (error: unknown, request: FastifyRequest, reply: FastifyReply): void => {
    if (reply.raw.destroyed) return; // The caller hung up, which is what failed.
    const { status, headers, body } = describeFailure(error, request.url, runtime);
    void reply.code(status).headers(headers).send(body);
  };
  const app = fastify({ routerOptions: { maxParamLength: 4096, ignoreTrailingSlash: true }, frameworkErrors: fail });
  app.setErrorHandler(fail);
  app.setNotFoundHandler(({ method, url }) => {
    const verbs = url.startsWith("/api/control/") ? `POST one of: ${Object.keys(CONTROL_VERBS).join(", ")}` : undefined;
    throw new KrillError("not_found", `There is no ${method} ${url.split("?")[0]}. ${verbs ?? "See docs/http.md"}.`);
  });

  // Bodies go through the reader that NATS messages go through, whatever type they claim to have.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", { parseAs: "buffer" }, (_request, body, done) => done(null, body));
  app.addHook("onRequest", async (request, reply) => {
    void reply.headers({ "x-content-type-options": "nosniff", "cache-control": "no-store" });
    checkHost(port, request);
    // On the raw response, so that event streams carry them too.
    const cors = corsHeaders(settings.current.config.krill.cors_origins, request);
    for (const [name, value] of Object.entries(cors)) reply.raw.setHeader(name, value);
    if (cors["access-control-allow-methods"]) await reply.code(204).send();
  });

  const tokens = port.userTokens && new (await import("./tokens.ts")).Tokens(port.userTokens);
  const callers = new WeakMap<FastifyRequest, Identity>();
  const admit = async ({ id }: HttpRoute, request: FastifyRequest): Promise<void> => {
    const caller = await identify(port, tokens, request);
    authorize(caller, id);
    if (draining.aborted) throw new KrillError("unavailable", "This ingress is shutting down. Try again.");
    // No limit may keep a person from stopping their turn.
    if (caller.person && id !== "abort" && runtime.redis.status === "ready")
      await control.limits.count("request", asSpeaker(caller.person));
    callers.set(request, caller);
  };

  for (const route of ROUTES) {
    app.route({
      method: route.method,
      url: route.path,
      bodyLimit: route.body === "file" ? settings.current.config.agents.defaults.max_media_size : MAX_JSON_BYTES,
      exposeHeadRoute: false,
      onRequest: (request) => admit(route, request),
      handler: (request, reply) => call(api, route, callers.get(request) as Identity, request, reply),
    });
  }
  await serveConsole(app);
  await app.ready();
  return (request, response) => app.routing(request, response);
}

async function call(
  api: Api,
  route: HttpRoute,
  { expiresMs, ...caller }: Identity,
  request: FastifyRequest,
  reply: FastifyReply,
): Promise<unknown> {
  const { json_depth } = api.runtime.settings.current.config.krill.limits;
  const bytes = (request.body as Buffer | undefined) ?? Buffer.alloc(0);
  const schema = route.body === "file" ? undefined : route.body;
  const fields = schema && bytes.length > 0 ? readObject(bytes, json_depth, INVALID) : {};
  const hungUp = new AbortController();
  if (reply.raw.destroyed) hungUp.abort();
  reply.raw.once("close", () => hungUp.abort());
  if (expiresMs !== undefined && route.id === "followSession") {
    const expiry = setTimeout(() => hungUp.abort(), timerMs(expiresMs - Date.now()));
    reply.raw.once("close", () => clearTimeout(expiry));
  }
  return route.handle(api, {
    caller,
    params: route.params && parseFields(route.params, request.params, INVALID),
    query: route.query && parseFields(route.query, request.query, INVALID),
    body: schema ? parseFields(schema, fields, INVALID) : bytes,
    fields,
    request,
    reply,
    signal: hungUp.signal,
  });
}
