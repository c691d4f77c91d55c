// What /v1 remembers between requests. None of it holds anybody's words.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { KrillError, parseStored, sha256 } from "#core/protocol";
import { type RedisClient, writeEvenIfFull } from "#infra/redis";
import { REMEMBERED_SEC } from "./openai-thread.ts";
import { headerOf } from "./route.ts";

export const IDEMPOTENCY_KEY = "Idempotency-Key";
export const RETRY_COUNT = "X-Stainless-Retry-Count";
const DAY_SEC = 86_400;
/** An unmarked request that has been answered is retried soon or never, and an equal one later is a new one. */
const ANSWERED_SEC = 120;

/** A message on the channel `openai`. */
const Sent = z.object({
  format: z.literal(1),
  chat_id: z.string(),
  message_id: z.string(),
  account: z.string().optional(),
  sender_id: z.string().optional(),
});
export type Sent = z.infer<typeof Sent>;

/** Where a response left its turn: at the end, or waiting for `call_id`. */
const Step = Sent.extend({
  session_key: z.string(),
  call_id: z.string().optional(),
  at: z.number(),
  /** Ids of the outbound messages that the caller has had. */
  seen: z.array(z.string()),
});
export type Step = z.infer<typeof Step>;

const Attempt = Sent.extend({ quotes: z.boolean(), body: z.string() });
export type Attempt = z.infer<typeof Attempt>;

const stepKey = (id: string): string => `krill:v1:step:${sha256(id)}`;

export async function saveStep(redis: RedisClient, ids: string[], step: Step): Promise<void> {
  await Promise.all(
    ids.map((id) => writeEvenIfFull(redis, "SET", stepKey(id), JSON.stringify(step), "EX", REMEMBERED_SEC)),
  );
}

export async function findStep(redis: RedisClient, id: string): Promise<Step | undefined> {
  const json = await redis.get(stepKey(id));
  return json === null ? undefined : parseStored(Step, json, "an earlier response");
}

/** Notes which message follows a step, unless one does already. Returns that one. */
export function claimNext(redis: RedisClient, { chat_id, message_id }: Step, next: string): Promise<string | null> {
  return redis.set(`krill:v1:next:${sha256(`${message_id} ${chat_id}`)}`, next, "EX", REMEMBERED_SEC, "NX", "GET");
}

/** Whether `answer` is the first that the call gets, or the same again. */
export async function claimAnswer(redis: RedisClient, callId: string, answer: string): Promise<boolean> {
  const hash = sha256(answer);
  const key = `krill:v1:answer:${sha256(callId)}`;
  return ((await writeEvenIfFull(redis, "SET", key, hash, "EX", REMEMBERED_SEC, "NX", "GET")) ?? hash) === hash;
}

/** Tells a retry from a new request, by its key or by the count that OpenAI's clients send. */
export class Retries {
  readonly #body: string;
  readonly #name?: string;
  readonly #count?: string;

  constructor(
    private readonly redis: RedisClient,
    request: FastifyRequest,
    chat: string | undefined,
  ) {
    this.#body = sha256(`${request.routeOptions.url} ${chat} ${request.body}`);
    this.#name = headerOf(request, IDEMPOTENCY_KEY);
    this.#count = headerOf(request, RETRY_COUNT);
  }

  get #key(): string {
    return `krill:v1:request:${this.#name ? sha256(`key ${this.#name}`) : this.#body}`;
  }

  async earlier(): Promise<Attempt | undefined> {
    return this.#name || Number(this.#count) > 0 ? this.#read(await this.redis.get(this.#key)) : undefined;
  }

  /** Returns the attempt that was first, if one with the same key came meanwhile. */
  async note(attempt: Omit<Attempt, "body">): Promise<Attempt | undefined> {
    const json = JSON.stringify({ ...attempt, body: this.#body });
    if (this.#name) return this.#read(await this.redis.set(this.#key, json, "EX", DAY_SEC, "NX", "GET"));
    if (this.#count) await this.redis.set(this.#key, json, "EX", DAY_SEC);
    return undefined;
  }

  async answered(): Promise<void> {
    if (this.#count && !this.#name) await this.redis.expire(this.#key, ANSWERED_SEC);
  }

  #read(json: string | null): Attempt | undefined {
    const attempt = json === null ? undefined : parseStored(Attempt, json, "an earlier request");
    if (!attempt || attempt.body === this.#body) return attempt;
    const message = `${IDEMPOTENCY_KEY}: was used for another request. Give each request a key of its own.`;
    throw new KrillError("invalid_request", message, { field: IDEMPOTENCY_KEY });
  }
}
