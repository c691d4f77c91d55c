export * from "./consumer.ts";
export * from "./lease.ts";
export { QUEUES, type QueueDepth, Queues } from "./queues.ts";
export * from "./rate-limiter.ts";
export * from "./redis.ts";
export * from "./scripts.ts";
export * from "./slots.ts";
