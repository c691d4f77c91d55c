// A support desk on Krill: `npm run support-desk`. This server only signs people in and does what needs the operator.
// The page talks to Krill directly, with each customer's own token.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { homedir } from "node:os";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { jwtVerify, SignJWT } from "jose";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const [secret, operatorToken] = [randomBytes(32).toString("hex"), randomBytes(32).toString("hex")];
let krillUrl;

async function control(verb, request, fields = {}) {
  const { payload } = await jwtVerify(request.headers.authorization.slice(7), Buffer.from(secret));
  const body = JSON.stringify({ channel: "web", sender_id: payload.sub, ...fields });
  const headers = { authorization: `Bearer ${operatorToken}` };
  return (await fetch(`${krillUrl}/api/control/${verb}`, { method: "POST", headers, body })).json();
}

const routes = {
  // A real desk checks a password here.
  async "/login"(_request, query) {
    const jwt = new SignJWT().setSubject(query.get("name")).setExpirationTime("1h");
    return { krillUrl, token: await jwt.setProtectedHeader({ alg: "HS256" }).sign(Buffer.from(secret)) };
  },
  "/cost": (request) => control("usage", request),
  "/erase": (request) => control("erase", request),
};

const server = createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, "http://desk");
  if (request.method === "GET")
    return response.setHeader("content-type", "text/html").end(await readFile(here("index.html")));
  try {
    response.end(JSON.stringify(await routes[pathname](request, searchParams)));
  } catch (error) {
    response.writeHead(400).end(JSON.stringify({ message: error.message }));
  }
});
await once(server.listen(Number(process.env.PORT ?? 3000), "127.0.0.1"), "listening");
const { port } = server.address();

const krill = spawn(process.execPath, [here("../../dist/krill.js"), "up"], {
  stdio: ["ignore", "ignore", "pipe"],
  env: {
    KRILL_HOME: `${homedir()}/.krill-support-desk`,
    ...process.env,
    KRILL_CONFIG: here("config.json"),
    KRILL_HTTP_PORT: "0",
    KRILL_API_TOKEN: operatorToken,
    KRILL_JWT_SECRET: secret,
    KRILL_CORS_ORIGINS: `http://127.0.0.1:${port},http://localhost:${port}`,
  },
});
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => krill.kill());
krill.on("exit", (code) => process.exit(code ?? 0));
for await (const line of createInterface(krill.stderr)) {
  const url = /HTTP: (\S+)/.exec(line)?.[1];
  krillUrl ??= url;
  console.log(url ? `The desk is at http://127.0.0.1:${port}` : line);
}
