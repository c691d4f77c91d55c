// End users' tokens: JWTs that the operator's own login service signs.
import { createRemoteJWKSet, errors, type JWTVerifyGetKey, type JWTVerifyOptions, jwtVerify } from "jose";
import { z } from "zod";
import { Channel, describeIssues, errorText, Id, KrillError, optional } from "#core/protocol";
import type { TokenSettings } from "#runtime/process";
import type { Person } from "../access.ts";

const CLOCK_TOLERANCE_SEC = 5;
const PUBLIC_KEY_ALGORITHMS = "RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA Ed25519".split(" ");

const Claims = z.object({
  // Not trimmed as other ids are: "ann " must not pass for "ann".
  sub: z
    .union([z.string().max(1024), z.int().transform(String)])
    .refine((sub) => sub !== "" && sub === sub.trim(), "must be an id with no space around it"),
  exp: z.number(),
  channel: Channel.refine((channel) => channel !== "system", "cannot be system").default("web"),
  account: optional(Id),
});

function refused(why: string): KrillError {
  return new KrillError("unauthorized", `The token is not valid: ${why}. Get a new one.`, { field: "Authorization" });
}

export class Tokens {
  readonly #key: JWTVerifyGetKey;
  readonly #options: JWTVerifyOptions;

  constructor({ secret, jwksUrl, issuer, audience }: TokenSettings) {
    this.#key = jwksUrl ? createRemoteJWKSet(new URL(jwksUrl)) : () => Buffer.from(secret ?? "");
    const algorithms = jwksUrl ? PUBLIC_KEY_ALGORITHMS : ["HS256"];
    this.#options = { algorithms, issuer, audience, requiredClaims: ["exp"], clockTolerance: CLOCK_TOLERANCE_SEC };
  }

  async verify(token: string): Promise<{ person: Person; expiresMs: number }> {
    const { payload } = await jwtVerify(token, this.#key, this.#options).catch((error: unknown) => {
      const isKeySetAway =
        !(error instanceof errors.JOSEError) || /^ERR_(JWKS_(TIMEOUT|INVALID)|JOSE_GENERIC)$/.test(error.code);
      if (!isKeySetAway) throw refused(errorText(error));
      throw new KrillError("unavailable", "The keys at KRILL_JWKS_URL cannot be fetched. Try again shortly.", {
        cause: error,
      });
    });
    const { data, error } = Claims.safeParse(payload);
    if (error) throw refused(describeIssues(error));
    const { sub, channel, account, exp } = data;
    return {
      person: { channel, sender_id: sub, account: account || undefined },
      expiresMs: (exp + CLOCK_TOLERANCE_SEC) * 1000,
    };
  }
}
