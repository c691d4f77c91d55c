import { once } from "node:events";
import { createServer, request as forward } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { expect, it, onTestFinished } from "vitest";
import { proxyFor } from "#infra/proxy";
import { scriptedProvider as setUp } from "../../../test/support/provider.ts";
import { says } from "../../../test/support/scripted-model.ts";

async function listening(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `127.0.0.1:${server.address().port}`;
}

it.each([
  ["https://llm.example/v1", "", true],
  ["https://llm.example/v1", "other.example, .example", false],
  ["https://llm.example/v1", "lm.example", true],
  ["https://llm.example/v1", "llm.example:8443", true],
  ["https://llm.example/v1", "LLM.example:443", false],
  ["http://192.0.2.7:8000/v1", "192.0.2.0/24", false],
  ["http://192.0.2.7:8000/v1", "192.0.2.128/25", true],
  ["http://[2001:db8::7]/v1", "2001:db8::/32", false],
  ["https://llm.example/v1", "*", false],
  ["http://localhost:11434/v1", "", false],
])("for %s under NO_PROXY=%s, uses the environment's proxy: %s", (url, NO_PROXY, used) => {
  expect(proxyFor(new URL(url), undefined, { HTTP_PROXY: "proxy.example:3128", NO_PROXY })?.href).toBe(
    used ? "http://proxy.example:3128/" : undefined,
  );
});

it("sends a plain request to a proxy that allows no tunnel", async () => {
  const targets = [];
  const proxy = createServer((incoming, response) => {
    targets.push(incoming.url);
    incoming.pipe(
      forward(incoming.url, { method: "POST", headers: incoming.headers }, (reply) => reply.pipe(response)),
    );
  }).on("connect", (_, client) => client.end("HTTP/1.1 403 Forbidden\r\n\r\n"));
  const { ask, server } = await setUp([says("Hi")], { proxy: await listening(proxy) });
  expect((await ask()).content).toBe("Hi");
  expect(targets).toEqual([`${server.url}/chat/completions`]);
});

it.each([
  ["http", 403],
  ["http", 407],
  ["https", 403],
  ["https", 407],
])("names the proxy that answers an %s request with %d, and does not retry", async (scheme, status) => {
  const proxy = await listening(
    createServer((_, response) => response.writeHead(status).end("<html>No</html>")).on("connect", (_, client) =>
      client.end(`HTTP/1.1 ${status} No\r\n\r\n`),
    ),
  );
  const { ask, retries } = await setUp([], { proxy: `http://${proxy}`, apiBase: `${scheme}://127.0.0.1:1234/v1` });
  await expect(ask()).rejects.toThrow(`the proxy ${proxy} refused the request with status ${status}`);
  expect(retries).toEqual([]);
});

it("speaks SOCKS to a socks5h proxy", async () => {
  const ports = [];
  const socks = createTcpServer(async (client) => {
    await once(
      client.on("error", () => {}),
      "data",
    );
    client.write(Buffer.of(5, 0));
    const [request] = await once(client, "data");
    ports.push(request.readUInt16BE(request.length - 2));
    client.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
    client.pipe(connect(ports[0], "127.0.0.1").on("error", () => {})).pipe(client);
  });
  const { ask, server } = await setUp([says("Hi")], { proxy: `socks5h://${await listening(socks)}` });
  expect((await ask()).content).toBe("Hi");
  expect(ports).toEqual([Number(new URL(server.url).port)]);
});
