import { Counter, collectDefaultMetrics, Gauge, Histogram, register } from "prom-client";

const SECONDS = [0.01, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900];

/** What is measured at the time of a scrape. A level whose broker is down is absent, rather than 0. */
export interface Levels {
  active: number;
  queues?: { queue: string; waiting: number; active: number; delayed: number }[];
  streams?: Record<string, number>;
}

const counter = (name: string, help: string, ...labelNames: string[]): Counter =>
  new Counter({ name, help, labelNames });
const gauge = (name: string, help: string, ...labelNames: string[]): Gauge => new Gauge({ name, help, labelNames });
const timer = (name: string, help: string, ...labelNames: string[]): Histogram =>
  new Histogram({ name, help, labelNames, buckets: SECONDS });

/** Labels come from the config and from fixed sets, never from a sender, so their number is bounded. */
export const instruments = {
  messages: counter("krill_messages_total", "Inbound messages that reached their session, duplicates included."),
  refusals: counter("krill_refusals_total", "Inbound messages that became dead letters.", "code"),
  turns: timer("krill_turn_duration_seconds", "Turns and SubTurns that have ended.", "agent", "status"),
  modelCalls: timer("krill_model_call_duration_seconds", "Model calls, with their retries.", "model", "outcome"),
  retries: counter("krill_model_retries_total", "Model requests that were made again.", "reason"),
  tokens: counter("krill_tokens_total", "Tokens, as the provider reported them.", "model", "type"),
  tools: timer("krill_tool_duration_seconds", "Tool calls run by this executor.", "tool", "outcome"),
  errors: counter("krill_errors_total", "agent.error events.", "stage"),
};
export type Instruments = typeof instruments;

const active = gauge("krill_active_jobs", "Jobs or messages that this process has in hand.");
const queueJobs = gauge("krill_queue_jobs", "Jobs in each queue of the deployment.", "queue", "state");
const streamMessages = gauge("krill_stream_messages", "Inbound messages not yet taken, and dead letters.", "stream");

let scraped = false;

export async function render(levels: Levels): Promise<{ contentType: string; text: string }> {
  // These sample the event loop all the time, which is wasted until somebody scrapes.
  if (!scraped) collectDefaultMetrics();
  scraped = true;

  active.set(levels.active);
  queueJobs.reset();
  for (const { queue, ...states } of levels.queues ?? []) {
    for (const [state, jobs] of Object.entries(states)) queueJobs.set({ queue, state }, jobs);
  }
  streamMessages.reset();
  for (const [stream, messages] of Object.entries(levels.streams ?? {})) streamMessages.set({ stream }, messages);
  return { contentType: register.contentType, text: await register.metrics() };
}
