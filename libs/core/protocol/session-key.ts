import { sha256 } from "./text.ts";

export function hashedKey(text: string): string {
  return `sk_v1_${sha256(text)}`;
}

export function isCanonicalKey(key: string): boolean {
  return /^sk_v1_[0-9a-f]{64}$/.test(key);
}

/** A form of any key that is safe in a NATS subject, a Redis key and a job id. */
export function sessionToken(key: string): string {
  return isCanonicalKey(key) ? key : hashedKey(key);
}
