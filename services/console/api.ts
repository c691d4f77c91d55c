// Paths are relative, so that a proxy may serve the console under a prefix.
import { EventSourceParserStream } from "eventsource-parser/stream";
import type { ControlReply, ControlVerb } from "#core/protocol";

/** Of the console's own chats. */
export const CHANNEL = "console";
const TOKEN = "krill.token";
const RECONNECT_MS = 1000;

export class ApiError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

export const hasCode = (error: unknown, code: string): boolean => error instanceof ApiError && error.code === code;

/** Kept for this tab only. */
export function setToken(token: string): void {
  sessionStorage.setItem(TOKEN, token);
}

export async function request(path: string, init: RequestInit = {}): Promise<Response> {
  const token = sessionStorage.getItem(TOKEN);
  const headers = { ...init.headers, ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/${path}`, { ...init, headers }).catch((error) => {
    throw init.signal?.aborted
      ? error
      : new ApiError("offline", "Ingress does not answer. Check that Krill is running.");
  });
  if (response.ok) return response;
  const { code = "http_error", message = `Ingress answered ${response.status}.` } = await response
    .json()
    .catch(() => ({}));
  throw new ApiError(code, message);
}

export async function get<Reply>(path: string, signal?: AbortSignal): Promise<Reply> {
  return (await request(path, { signal })).json();
}

export async function post<Reply>(path: string, body: object): Promise<Reply> {
  const headers = { "content-type": "application/json" };
  return (await request(path, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

export function control<Verb extends ControlVerb>(verb: Verb, fields: object): Promise<ControlReply<Verb>> {
  return post(`control/${verb}`, fields);
}

export function describeSession(key: string): Promise<{ channel: string; chat_id: string; models: string[] }> {
  return get(`sessions/${encodeURIComponent(key)}`);
}

/** `randomUUID` is missing on pages that are served over plain HTTP. */
export const newId = (): string =>
  Array.from(crypto.getRandomValues(new Uint8Array(4)), (byte) => byte.toString(16).padStart(2, "0")).join("");

export const pause = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

export interface SessionEvent {
  event: string;
  id?: string;
  data: unknown;
}

/** A session's events, resumed after each break. `EventSource` would do this, but cannot send a token. */
export async function* follow(key: string, signal: AbortSignal): AsyncGenerator<SessionEvent> {
  for (let lastId = ""; !signal.aborted; await pause(RECONNECT_MS)) {
    try {
      const path = `sessions/${encodeURIComponent(key)}/events?history=true`;
      const { body } = await request(path, { signal, headers: { "last-event-id": lastId } });
      const reader = body?.pipeThrough(new TextDecoderStream()).pipeThrough(new EventSourceParserStream()).getReader();
      for (let next = await reader?.read(); next?.value; next = await reader?.read()) {
        const { event, id, data } = next.value;
        lastId = id ?? lastId;
        if (event) yield { event, id, data: JSON.parse(data) };
      }
    } catch {
      // The page's banner tells of an outage.
    }
  }
}
