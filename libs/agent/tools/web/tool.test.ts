import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import { gzipSync } from "node:zlib";
import { expect, it, onTestFinished } from "vitest";
import { pdf } from "../../../../test/support/documents.ts";
import { PIXEL, testToolbox } from "../../../../test/support/toolbox.ts";

async function setUp(listener: RequestListener, web = {}) {
  let connections = 0;
  const server = createServer(listener).on("connection", () => connections++);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const { port } = server.address();
  const { text } = await testToolbox({ tools: { web: { private_host_whitelist: ["127.0.0.1"], ...web } } });
  const fetch = (args = {}) => text("web_fetch", { url: `http://127.0.0.1:${port}/`, ...args });
  return { fetch, port, connections: () => connections };
}

const serve =
  (type: string, body: string | Buffer, headers = {}): RequestListener =>
  (_, response) =>
    response.writeHead(200, { "content-type": type, ...headers }).end(body);

const story = "Krill swarm in their billions under the ice, and whales come a long way to eat them. ".repeat(8).trim();
const page = `<html><head><title>Swarms</title><script>track()</script></head><body><nav><a href="/">Home</a></nav>
  <article><p>${story}</p><p>See <a href="/more">more</a> &amp; less.</p></article></body></html>`;

it("returns the readable text of a page", async () => {
  const { fetch, port } = await setUp(serve("text/html", gzipSync(page), { "content-encoding": "gzip" }));
  const text = `Swarms\n\n${story}\n\nSee more & less.`;
  const url = `http://127.0.0.1:${port}/`;
  expect(JSON.parse(await fetch())).toEqual({
    url,
    status: 200,
    extractor: "text",
    truncated: false,
    length: text.length,
    text,
  });
});

it("returns Markdown with absolute links if the config asks for it", async () => {
  const { fetch, port } = await setUp(serve("text/html", page), { format: "markdown" });
  expect(JSON.parse(await fetch()).text).toContain(`[more](http://127.0.0.1:${port}/more)`);
});

it.each([
  ["text/html; charset=iso-8859-1", Buffer.from("<p>caf\xe9 \x80</p>", "latin1"), "café €"],
  ["text/html", Buffer.from('<meta charset="gb2312"><p>\xc4\xe3\xba\xc3</p>', "latin1"), "你好"],
  ["text/plain; charset=iso-8859-1", Buffer.from("café"), "café"],
  ["text/plain; charset=utf-8", Buffer.from("café", "latin1"), "café"],
  ["text/plain; charset=none", Buffer.from("café", "latin1"), "café"],
  ["text/plain", Buffer.from("\ufeffcafé", "utf16le"), "café"],
  ["application/pdf", pdf("Menu"), "--- Page 1 of 1 ---\nMenu"],
])("reads what is sent as %s", async (type, body, text) => {
  const { fetch } = await setUp(serve(type, body));
  expect(JSON.parse(await fetch()).text).toBe(text);
});

it("cuts text at maxChars, on a character", async () => {
  const { fetch } = await setUp(serve("text/plain", "😀".repeat(200)));
  expect(JSON.parse(await fetch({ maxChars: 101 }))).toMatchObject({ truncated: true, text: "😀".repeat(101) });
});

it("refuses a local address, by number or by name, without connecting", async () => {
  const { fetch, port, connections } = await setUp(serve("text/plain", "private"), { private_host_whitelist: [] });
  for (const host of ["127.0.0.1", "localhost", "2130706433", "[::ffff:127.0.0.1]"]) {
    expect(await fetch({ url: `http://${host}:${port}/` })).toContain("private or local address");
  }
  expect(await fetch({ url: "file:///no/such/file" })).toContain("only http and https");
  expect(connections()).toBe(0);
});

it("checks the address again after a redirect", async () => {
  const redirect = (request, response) =>
    response.writeHead(302, { location: `http://127.0.0.1:${request.socket.localPort}/` }).end();
  const { fetch, port, connections } = await setUp(redirect, { private_host_whitelist: ["localhost"] });
  expect(await fetch({ url: `http://localhost:${port}/` })).toContain("127.0.0.1 is a private or local address");
  expect(connections()).toBe(1);
});

it.each([
  ["endless redirects", (_, response) => response.writeHead(302, { location: "/" }).end(), "5 redirects"],
  [
    "a body that inflates past the limit",
    serve("text/plain", gzipSync("x".repeat(1e6)), { "content-encoding": "gzip" }),
    "size limit",
  ],
  ["a binary body", serve("image/png", PIXEL), "binary (image/png)"],
])("gives up on %s", async (_, listener, message) => {
  const { fetch } = await setUp(listener, { fetch_limit_bytes: 10_000 });
  expect(await fetch()).toContain(message);
});
