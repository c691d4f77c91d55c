import { once } from "node:events";
import type { RequestListener } from "node:http";
import { isPublic } from "#core/config";
import { type Runtime, SAFE_SECRET_BYTES, type Service } from "#runtime/process";
import type { Control } from "../control.ts";
import type { HttpRuntime } from "./route.ts";

/** Serves the HTTP API and the console. Their code loads at the first request, so an ingress without any stays small. */
export function mountHttp(runtime: HttpRuntime & Pick<Runtime, "http">, control: Control): Service {
  const { http, log } = runtime;
  const inHand = new Set<Promise<unknown>>();
  let app: Promise<RequestListener> | undefined;

  if (http?.userTokens && !isPublic(runtime.settings.current.config)) {
    log.warn('End users have tokens, yet they share the agent\'s files and memory. Set krill.audience to "public".');
  }
  if (http?.userTokens?.secret && Buffer.byteLength(http.userTokens.secret) < SAFE_SECRET_BYTES) {
    log.warn(`KRILL_JWT_SECRET can be guessed from any one token. Give it at least ${SAFE_SECRET_BYTES} random bytes.`);
  }
  if (http) {
    http.handler = (request, response) => {
      const ended: Promise<unknown> = once(response, "close")
        .catch(() => {})
        .then(() => inHand.delete(ended));
      inHand.add(ended);
      app ??= import("./app.ts").then(({ createApp }) => createApp(runtime, http, control));
      app
        .then((route) => route(request, response))
        .catch((err) => {
          log.error({ err }, "the HTTP API could not be loaded");
          response.destroy();
        });
    };
  }
  return { close: async () => void (await Promise.all(inHand)) };
}
