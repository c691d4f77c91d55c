import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { createInterface } from "node:readline";
import { loadOAuth } from "#agent/tools";
import { loadConfig } from "#core/config";
import { errorText, KrillError } from "#core/protocol";
import { openRecords } from "#infra/storage";

async function open(name: string) {
  const settings = await loadConfig();
  const { servers } = settings.config.tools.mcp;
  const server = Object.hasOwn(servers, name) ? servers[name] : undefined;
  if (!server || server.type === "stdio") {
    const remote = Object.keys(servers).filter((key) => servers[key]?.type !== "stdio");
    throw new KrillError(
      "invalid_config",
      `tools.mcp.servers has no remote server "${name}". It has: ${remote.join(", ") || "none"}.`,
    );
  }
  const records = openRecords(settings);
  const { OAuthSession } = await loadOAuth();
  return { server, records, session: new OAuthSession(name, server, records) };
}

export async function logIn(name: string): Promise<void> {
  const { server, session } = await open(name);
  const state = randomUUID();
  const listener = createServer();
  await once(listener.listen(server.oauth.redirect_port, "127.0.0.1"), "listening");
  const redirectUrl = `http://127.0.0.1:${(listener.address() as AddressInfo).port}/callback`;

  const consent = (page: URL): Promise<URLSearchParams> =>
    new Promise((resolve) => {
      const take = (address: string): boolean => {
        const query = URL.parse(address.trim(), redirectUrl)?.searchParams;
        if (query?.get("state") === state) resolve(query);
        return query?.get("state") === state;
      };
      listener.on("request", ({ url = "" }, response) =>
        take(url) ? response.end("Krill has the answer. You can close this page.") : response.writeHead(404).end(),
      );
      createInterface(process.stdin).on(
        "line",
        (line) => take(line) || console.error("That is not the address of this login."),
      );
      console.log(`Open this page and allow access:\n\n${page}\n`);
      console.log(
        "If the browser is on another machine, it ends on a page that does not load. Paste that page's address here.",
      );
    });
  await session.logIn(redirectUrl, state, consent).catch((cause: unknown) => {
    if (cause instanceof KrillError) throw cause;
    const remedy = "Check its url. If it registers no clients itself, set its oauth.client_id.";
    throw new KrillError("mcp_unauthorized", `Cannot log in to "${name}": ${errorText(cause)}. ${remedy}`, { cause });
  });
  console.log(`Logged in to "${name}". Running executors connect within 30 s.`);
}

export async function logOut(name: string): Promise<void> {
  const { records, session } = await open(name);
  await records.delete(session.recordName);
  console.log(`The login to "${name}" is deleted. Running executors keep their token until it expires or they reload.`);
}
