import type { Env } from "#core/config";
import { KrillError } from "#core/protocol";

/** HS256 needs a key as long as its hash (RFC 7518). Any user can try a shorter one's guesses on their own token. */
export const SAFE_SECRET_BYTES = 32;

/** How end users' tokens are checked. One of `secret` and `jwksUrl` is set. */
export interface TokenSettings {
  secret?: string;
  jwksUrl?: string;
  issuer?: string;
  audience?: string;
}

export function readTokenSettings(env: Env): TokenSettings | undefined {
  const [secret, jwksUrl, issuer, audience] = ["JWT_SECRET", "JWKS_URL", "JWT_ISSUER", "JWT_AUDIENCE"].map(
    (name) => env[`KRILL_${name}`]?.trim() || undefined,
  );
  if (secret && jwksUrl) {
    throw new KrillError("invalid_config", "KRILL_JWT_SECRET and KRILL_JWKS_URL are both set. Remove one.");
  }
  if (jwksUrl && !(/^https?:\/\//i.test(jwksUrl) && URL.canParse(jwksUrl))) {
    const example = "https://login.example.com/.well-known/jwks.json";
    throw new KrillError("invalid_config", `KRILL_JWKS_URL is "${jwksUrl}". Give an address such as ${example}.`);
  }
  return secret || jwksUrl ? { secret, jwksUrl, issuer, audience } : undefined;
}
