// An MCP server behind OAuth 2.1: discovery, registration, PKCE, and refresh tokens that are good for one use.
import { createHash, randomUUID } from "node:crypto";
import { depotsOverHttp } from "./mcp-servers.ts";

export async function depotsBehindOAuth() {
  const grants: string[] = [];
  const codes = new Map<string, URLSearchParams>();
  let [access, refresh] = [randomUUID(), randomUUID()];
  let redirects: string[] = [];

  function token(form: URLSearchParams, authorization: string | null) {
    const grant = form.get("grant_type");
    const asked = codes.get(form.get("code"));
    codes.delete(form.get("code"));
    const valid = {
      authorization_code:
        asked?.get("code_challenge") ===
        createHash("sha256")
          .update(form.get("code_verifier") ?? "")
          .digest("base64url"),
      refresh_token: form.get("refresh_token") === refresh,
      client_credentials: authorization === `Basic ${btoa("robot:robot-secret")}`,
    }[grant];
    grants.push(valid ? grant : `refused ${grant}`);
    if (!valid || form.get("resource") !== server.url)
      return Response.json({ error: "invalid_grant" }, { status: 400 });
    [access, refresh] = [randomUUID(), randomUUID()];
    return Response.json({
      access_token: access,
      token_type: "Bearer",
      ...(grant !== "client_credentials" && { refresh_token: refresh }),
    });
  }

  const server = await depotsOverHttp((request, body) => {
    const { origin, pathname, searchParams } = new URL(request.url);
    switch (pathname) {
      case "/about":
        return Response.json({ resource: `${origin}/mcp`, authorization_servers: [origin] });
      case "/.well-known/oauth-authorization-server":
        return Response.json({
          issuer: origin,
          authorization_endpoint: `${origin}/authorize`,
          token_endpoint: `${origin}/token`,
          registration_endpoint: `${origin}/register`,
          response_types_supported: ["code"],
          code_challenge_methods_supported: ["S256"],
        });
      case "/register":
        redirects = JSON.parse(body).redirect_uris;
        return Response.json({ ...JSON.parse(body), client_id: "registered" }, { status: 201 });
      case "/authorize": {
        if (!redirects.includes(searchParams.get("redirect_uri"))) return new Response(null, { status: 400 });
        const code = randomUUID();
        codes.set(code, searchParams);
        return Response.redirect(`${searchParams.get("redirect_uri")}?code=${code}&state=${searchParams.get("state")}`);
      }
      case "/token":
        return token(new URLSearchParams(body), request.headers.get("authorization"));
      default:
        if (request.headers.get("authorization") === `Bearer ${access}`) return undefined;
        return new Response(null, {
          status: 401,
          headers: { "www-authenticate": `Bearer resource_metadata="${origin}/about"` },
        });
    }
  });
  const expire = () => {
    access = randomUUID();
  };
  return { ...server, grants, expire };
}
