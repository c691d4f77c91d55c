import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { errorText, KrillError, STREAMS, sessionToken, subjects } from "#core/protocol";
import { isOwnKey } from "#core/routing";
import { followQuiet, sessionDeltas } from "#infra/nats";
import type { Runtime } from "#runtime/process";
import { asSpeaker } from "../access.ts";
import { EVENT_STREAM, EventStream } from "./event-stream.ts";
import { tokenOf } from "./followers.ts";
import { headerOf, route } from "./route.ts";

const ASK_REDIS_MS = 500;
const LAST_EVENT_ID = "Last-Event-ID";

/** The last sequence number that a reader has had from each stream. An event's id is the two, joined by a dash. */
interface Cursor {
  outbound: number;
  events: number;
}

const idOf = ({ outbound, events }: Cursor): string => `${outbound}-${events}`;

function parseCursor(id: string | undefined): Cursor | undefined {
  if (id === undefined) return undefined;
  const [, outbound, events] = /^(\d{1,15})-(\d{1,15})$/.exec(id) ?? [];
  if (outbound) return { outbound: Number(outbound), events: Number(events) };
  throw new KrillError("invalid_request", `${LAST_EVENT_ID}: must be the id of an event, such as 12-340.`, {
    field: LAST_EVENT_ID,
  });
}

export const followSession = route({
  id: "followSession",
  method: "GET",
  path: "/api/sessions/:key/events",
  summary: "Follow a session: `ready`, then `outbound`, `delta` and `runtime` events, each with JSON data",
  params: z.object({ key: z.string().trim().min(1).max(1024) }),
  query: z.object({ history: z.stringbool().default(false).describe("Begin with the stored runtime events.") }),
  headers: { [LAST_EVENT_ID]: "Resume after this event. Deltas are not stored, so they are not sent again." },
  replies: { 200: [EVENT_STREAM] },

  async handle({ runtime, control, followers }, { caller, params: { key }, query, request, reply, signal }) {
    const { bus, draining, log } = runtime;
    if (caller.person && !isOwnKey(asSpeaker(caller.person), key)) await control.find(key, caller);
    const resumed = parseCursor(headerOf(request, LAST_EVENT_ID));
    const positionBefore = followers.position;
    const [newest, bySession] = await Promise.all([bus.newest(), everyWorkerSendsBySession(runtime)]);
    const from = resumed ?? { ...newest, ...(query.history && { events: 0 }) };
    // An id beyond a stream's end is from a NATS that has since lost its data.
    const cursor = {
      outbound: from.outbound > newest.outbound ? 0 : from.outbound,
      events: from.events > newest.events ? 0 : from.events,
    };

    const stream = new EventStream(reply, signal);
    const stop = new AbortController();
    const abort = (): void => stop.abort();
    if (signal.aborted || draining.aborted) abort();
    for (const source of [signal, draining]) source.addEventListener("abort", abort, { signal: stop.signal });

    const token = sessionToken(key);
    const outbound = followers.follow({
      token,
      after: cursor.outbound,
      newest: newest.outbound,
      positionBefore,
      signal: stop.signal,
    });
    const deltas = bus.nats.subscribe(bySession ? sessionDeltas(token) : subjects.deltas("*"), {
      callback(error, message) {
        // The reply repeats all the text, so a slow reader loses nothing by missing these.
        if (error || stream.congested || !(bySession || tokenOf(message.string()) === token)) return;
        void stream.send(oneLine(message.string()), { event: "delta" });
      },
    });
    const relayOutbound = async (): Promise<void> => {
      for await (const { seq, json } of outbound.messages) {
        cursor.outbound = seq;
        await stream.send(oneLine(json), { event: "outbound", id: idOf(cursor) });
      }
    };
    const relayEvents = async (): Promise<void> => {
      const reading = {
        stream: STREAMS.events,
        subject: subjects.events(token, ">"),
        from: cursor.events + 1,
        follow: stop.signal,
      };
      for await (const message of followQuiet(bus, reading)) {
        cursor.events = message.seq;
        cursor.outbound = Math.max(cursor.outbound, outbound.reached() ?? 0);
        if (!message.subject.endsWith(".llm.delta"))
          await stream.send(oneLine(message.string()), { event: "runtime", id: idOf(cursor) });
      }
    };

    try {
      await stream.send(JSON.stringify({ newest: idOf(newest) }), { event: "ready", id: idOf(cursor) });
      // Runtime events show the tools' arguments and the operator's errors.
      await Promise.race([relayOutbound(), ...(caller.person ? [] : [relayEvents()])]);
    } catch (error) {
      const message = `NATS does not let this session be followed: ${errorText(error)}`;
      log.warn(message);
      void stream.send(JSON.stringify({ code: "unavailable", message }), { event: "failure" });
    } finally {
      abort();
      deltas.unsubscribe();
      stream.end();
    }
  },
});

/** An older worker sends its deltas only to their channel. Following does not wait for a Redis that is away. */
async function everyWorkerSendsBySession({ redis, fleet }: Pick<Runtime, "redis" | "fleet">): Promise<boolean> {
  if (redis.status !== "ready") return true;
  return Promise.race([fleet.allSupport("feature:session-deltas").catch(() => true), sleep(ASK_REDIS_MS, true)]);
}

/** JSON has line breaks only between its values, where a space does as well. */
function oneLine(json: string): string {
  return json.replace(/[\r\n]/g, " ");
}
