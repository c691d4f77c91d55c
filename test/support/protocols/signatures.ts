// Opaque tokens like those that providers attach to thinking. Each holds what it was issued for, so no state is kept.
import { createHash } from "node:crypto";

export interface Claims {
  issuer: "anthropic" | "google" | "openai";
  model: string;
  /** What the token belongs to: a digest of the thinking, or an item's id. */
  subject?: string;
  /** A digest of the conversation before it. */
  prefix?: string;
}

export function digest(value: unknown): string {
  return createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 16);
}

export function sign(claims: Claims): string {
  return Buffer.from(JSON.stringify([claims, digest(claims)])).toString("base64");
}

/** Undefined for a token that was changed, or that `issuer` did not make. */
export function verify(token: string, issuer: Claims["issuer"]): Claims | undefined {
  try {
    const [claims] = JSON.parse(Buffer.from(token, "base64").toString());
    return claims.issuer === issuer && sign(claims) === token ? claims : undefined;
  } catch {
    return undefined;
  }
}
