import type { FastifyReply, FastifyRequest } from "fastify";
import type { z } from "zod";
import type { Exchanges } from "#infra/nats";
import type { DeadLetters, SessionIndex } from "#runtime/admin";
import type { Runtime } from "#runtime/process";
import type { Caller } from "../access.ts";
import type { Control } from "../control.ts";
import type { Followers } from "./followers.ts";

export type HttpRuntime = Pick<
  Runtime,
  "settings" | "log" | "redis" | "bus" | "store" | "queues" | "fleet" | "draining"
>;

/** What every route is given. */
export interface Api {
  runtime: HttpRuntime;
  control: Control;
  exchanges: Exchanges;
  followers: Followers;
  dead: DeadLetters;
  index: SessionIndex;
}

export interface Call<Params, Query, Body> {
  caller: Caller;
  params: Params;
  query: Query;
  body: Body;
  /** The JSON body before its schema was applied. */
  fields: Record<string, unknown>;
  request: FastifyRequest;
  reply: FastifyReply;
  /** Fires when the caller hangs up, or their token expires. */
  signal: AbortSignal;
}

/** One description serves the router, the validation and the OpenAPI document. */
export interface HttpRoute<Params = unknown, Query = unknown, Body = unknown> {
  id: string;
  method: "GET" | "POST" | "DELETE";
  path: string;
  summary: string;
  params?: z.ZodType<Params>;
  query?: z.ZodType<Query>;
  /** Request headers that the route reads, with what each means. */
  headers?: Record<string, string>;
  body?: z.ZodType<Body> | "file";
  /** By status: a JSON schema, or the media type of anything else. */
  replies: Record<number, (z.ZodType | string)[]>;
  handle(api: Api, call: Call<Params, Query, Body>): Promise<unknown>;
}

/** Infers the types of a handler's arguments from the route's schemas. */
export function route<Params, Query, Body>(definition: HttpRoute<Params, Query, Body>): HttpRoute {
  return definition;
}

export function headerOf({ headers }: FastifyRequest, name: string): string | undefined {
  return String(headers[name.toLowerCase()] ?? "").trim() || undefined;
}

export const TRACEPARENT = { traceparent: "A W3C trace context for Krill's spans to join." };
