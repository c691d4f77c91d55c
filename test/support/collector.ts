import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";

const flatten = (attributes: any[] = []) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

/** An OTLP/HTTP collector on loopback that keeps the spans it is sent. */
export async function startCollector() {
  const spans: any[] = [];
  const server = createServer(async (request, response) => {
    const { resourceSpans }: any = await json(request).catch(() => ({ resourceSpans: [] }));
    for (const { resource, scopeSpans } of resourceSpans) {
      const service = flatten(resource.attributes)["service.name"];
      for (const span of scopeSpans.flatMap((scope) => scope.spans)) {
        spans.push({ ...span, service, attributes: flatten(span.attributes) });
      }
    }
    response.writeHead(200, { "content-type": "application/json" }).end("{}");
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, spans };
}
