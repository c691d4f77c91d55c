// OAuth for remote servers. Tokens are a record in Krill's storage, so one login serves every executor.
import { setTimeout as sleep } from "node:timers/promises";
import {
  type AuthOptions,
  auth,
  extractWWWAuthenticateParams,
  type FetchLike,
  type OAuthClientProvider,
  type OAuthDiscoveryState,
  type StoredOAuthClientInformation,
  type StoredOAuthTokens,
} from "@modelcontextprotocol/client";
import { z } from "zod";
import type { McpServerConfig } from "#core/config";
import { errorText, isObject, KrillError, parseStored, sha256 } from "#core/protocol";
import { fetchThroughProxy } from "#infra/proxy";
import type { Lease } from "#infra/redis";
import type { Records } from "#infra/storage";

const REQUEST_MS = 10_000;
/** Longer than a renewal's few requests can take. */
const LEASE_MS = 45_000;
const LOOK_MS = 100;

const Login = z.object({
  version: z.literal(1),
  redirectUrl: z.string().optional(),
  client: z.custom<StoredOAuthClientInformation>(isObject).optional(),
  tokens: z.custom<StoredOAuthTokens>(isObject).optional(),
  discovery: z.custom<OAuthDiscoveryState>(isObject).optional(),
});
type Login = z.infer<typeof Login>;

/** Sends a person to `page`, and returns the query with which the browser comes back. */
export type Consent = (page: URL) => Promise<URLSearchParams>;

const briefFetch: FetchLike = (address, init) =>
  fetchThroughProxy(address, { ...init, signal: AbortSignal.timeout(REQUEST_MS) });

export class OAuthSession {
  /** By address too, so that a token never goes to a server that it was not made for. */
  readonly recordName: string;
  #token: string | undefined;
  #renewing: Promise<void> | undefined;

  constructor(
    private readonly name: string,
    private readonly config: McpServerConfig,
    private readonly records: Records,
    private readonly lease?: (name: string) => Lease,
  ) {
    this.recordName = `mcp/${sha256(JSON.stringify([name, config.url]))}.json`;
  }

  /** A server that wants no token never causes a look for one. A 401 comes before the request has any effect. */
  readonly fetch: FetchLike = async (address, init) => {
    const send = (token: string | undefined): Promise<Response> => {
      const headers = new Headers(init?.headers);
      if (token && new URL(address).origin === new URL(this.config.url).origin)
        headers.set("authorization", `Bearer ${token}`);
      return fetchThroughProxy(address, { ...init, headers });
    };
    // The stored token may be worth a try and yet have expired, so there are two renewals.
    for (let renewals = 0; ; renewals++) {
      const used = this.#token;
      const response = await send(used);
      if (response.status !== 401) return response;
      await response.body?.cancel();
      if (renewals === 2) throw this.#unauthorized("it does not accept the token");
      if (used !== this.#token) continue;
      this.#renewing ??= this.#renew(used, response).finally(() => {
        this.#renewing = undefined;
      });
      await this.#renewing;
    }
  };

  async logIn(redirectUrl: string, state: string, consent: Consent): Promise<void> {
    const challenge = await briefFetch(this.config.url, { method: "POST", headers: this.config.headers });
    await challenge.body?.cancel();
    const login: Login = { version: 1, redirectUrl };
    let page: URL | undefined;
    const provider = this.#provider(login, state, (url) => {
      page = url;
    });
    await auth(provider, this.#options(challenge));
    if (page) {
      const answer = await consent(page);
      const [authorizationCode, iss] = [answer.get("code"), answer.get("iss") ?? undefined];
      if (!authorizationCode)
        throw new KrillError(
          "mcp_unauthorized",
          `The login was refused: ${answer.get("error") ?? "no code came back"}.`,
        );
      await auth(provider, { ...this.#options(challenge), authorizationCode, iss });
    }
    await this.records.write(this.recordName, JSON.stringify(login));
  }

  /** One executor at a time: a refresh token may be good for one use, and a second use may revoke the whole login. */
  async #renew(refused: string | undefined, challenge: Response): Promise<void> {
    const lease = this.lease?.(this.recordName);
    while (lease && !(await lease.hold(LEASE_MS))) await sleep(LOOK_MS);
    try {
      const stored = await this.records.read(this.recordName);
      const login: Login = stored ? parseStored(Login, stored, "an MCP login") : { version: 1 };
      if (!login.tokens || login.tokens.access_token === refused) {
        if (!login.tokens?.refresh_token && this.config.oauth.grant !== "client_credentials")
          throw this.#unauthorized("it needs a login");
        const outcome = await auth(this.#provider(login), this.#options(challenge)).catch(errorText);
        if (outcome !== "AUTHORIZED")
          throw this.#unauthorized(outcome === "REDIRECT" ? "its login cannot be renewed" : outcome);
        await this.records.write(this.recordName, JSON.stringify(login));
      }
      this.#token = login.tokens?.access_token;
    } finally {
      await lease?.release().catch(() => {});
    }
  }

  #options(challenge: Response): AuthOptions {
    const { resourceMetadataUrl, scope } = extractWWWAuthenticateParams(challenge);
    return {
      serverUrl: this.config.url,
      resourceMetadataUrl,
      scope: this.config.oauth.scope || scope,
      fetchFn: briefFetch,
    };
  }

  /** The SDK's view of `login`, which it changes in place. */
  #provider(login: Login, state = "", redirectToAuthorization = (_page: URL): void => {}): OAuthClientProvider {
    const { client_id, client_secret, grant } = this.config.oauth;
    const redirectUrl = grant === "client_credentials" ? undefined : login.redirectUrl;
    // Bound to the issuer that it was first used with.
    const configured = client_id
      ? { client_id, client_secret: client_secret || undefined, issuer: login.client?.issuer }
      : undefined;
    let verifier = "";
    return {
      redirectUrl,
      clientMetadata: {
        client_name: "Krill",
        redirect_uris: redirectUrl ? [redirectUrl] : [],
        grant_types: redirectUrl ? [grant, "refresh_token"] : [grant],
        token_endpoint_auth_method: client_secret ? undefined : "none",
      },
      sdkLogger: {},
      state: () => state,
      clientInformation: () => configured ?? login.client,
      saveClientInformation: (client) =>
        void Object.assign(login, { client: configured ? { client_id, issuer: client.issuer } : client }),
      tokens: () => login.tokens,
      saveTokens: (tokens) => void Object.assign(login, { tokens }),
      discoveryState: () => login.discovery,
      saveDiscoveryState: (discovery) => void Object.assign(login, { discovery }),
      codeVerifier: () => verifier,
      saveCodeVerifier(value) {
        verifier = value;
      },
      redirectToAuthorization,
      prepareTokenRequest: (scope) =>
        redirectUrl ? undefined : new URLSearchParams({ grant_type: grant, ...(scope && { scope }) }),
    };
  }

  #unauthorized(why: string): KrillError {
    const remedy =
      this.config.oauth.grant === "client_credentials"
        ? "Check its oauth.client_id and client_secret."
        : `An operator can run "krill mcp login ${this.name}", or set an Authorization header.`;
    return new KrillError("mcp_unauthorized", `${why} (HTTP 401). ${remedy}`);
  }
}
