import type { Env } from "#config";

export function redisUrl(env: Env = process.env): string {
  return env.KRILL_REDIS_URL?.trim() || "redis://127.0.0.1:6379";
}

export function natsUrl(env: Env = process.env): string {
  return env.KRILL_NATS_URL?.trim() || "nats://127.0.0.1:4222";
}
