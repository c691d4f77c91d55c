import { readdir, readFile } from "node:fs/promises";
import { extname } from "node:path";
import type { FastifyInstance } from "fastify";

const FOLDER = new URL("../../console/", import.meta.url);

const TYPES: Record<string, string> = {
  ".html": "text/html; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".svg": "image/svg+xml",
};

/** The last line makes the browser refuse to turn any string into markup, whatever the page's code does. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self' blob:",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

/** A route for each file, so no path from a request reaches the disk. The files hold no data, and need no token. */
export async function serveConsole(app: FastifyInstance): Promise<void> {
  for (const name of await readdir(FOLDER)) {
    const type = TYPES[extname(name)];
    if (!type) continue;
    const headers = { "content-type": type, "content-security-policy": POLICY, "referrer-policy": "no-referrer" };
    app.get(name === "index.html" ? "/" : `/console/${name}`, async (_request, reply) =>
      reply.headers(headers).send(await readFile(new URL(name, FOLDER))),
    );
  }
  app.get("/console", (_request, reply) => reply.redirect("/"));
}
