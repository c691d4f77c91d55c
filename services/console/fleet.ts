import { type Child, fill, h, svg, type View } from "./dom.ts";
import { page, pill, table, when } from "./parts.ts";
import { pulse, type Sample } from "./pulse.ts";

const SERVICES = ["ingress", "turn-worker", "tool-executor", "subturn"];
const [WIDTH, HEIGHT] = [300, 64];
const LEAST_SPAN_MS = 60_000;

type Reading = (sample: Sample) => number;

function jobs(prefix: string, state: "waiting" | "active"): Reading {
  return ({ queues }) => queues.reduce((sum, depth) => sum + (depth.queue.startsWith(prefix) ? depth[state] : 0), 0);
}

const inHand: Reading = ({ members }) =>
  members.reduce((sum, { service, active }) => sum + (service === "ingress" ? active : 0), 0);

/** For each service: the work that waits for it, and the work that it has. */
const STAGES: { service: string; title: string; waiting: Reading; active: Reading }[] = [
  { service: "ingress", title: "Inbound messages", waiting: ({ inbound }) => inbound, active: inHand },
  { service: "turn-worker", title: "Turns", waiting: jobs("turns", "waiting"), active: jobs("turns", "active") },
  { service: "tool-executor", title: "Tools", waiting: jobs("tools", "waiting"), active: jobs("tools", "active") },
  { service: "subturn", title: "SubTurns", waiting: jobs("subturns", "waiting"), active: jobs("subturns", "active") },
];

function chart(samples: Sample[], stage: (typeof STAGES)[number]): Child {
  const [start, end] = [samples[0]?.at ?? 0, samples.at(-1)?.at ?? 0];
  const span = Math.max(end - start, LEAST_SPAN_MS);
  const peak = Math.max(...samples.flatMap((sample) => [stage.waiting(sample), stage.active(sample)]));
  const series = (["waiting", "active"] as const).flatMap((name) => {
    const xs = samples.map(({ at }) => WIDTH - ((end - at) / span) * WIDTH);
    const line = samples
      .map((sample, at) => `${xs[at]},${HEIGHT - 1 - (stage[name](sample) / Math.max(peak, 1)) * (HEIGHT - 6)}`)
      .join(" ");
    return [
      svg("polygon", { class: name, points: `${xs[0]},${HEIGHT} ${line} ${WIDTH},${HEIGHT}` }),
      svg("polyline", { class: name, points: line }),
    ];
  });
  const frame = {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${stage.title} over time`,
  };
  const caption = h(
    "div.row.muted.small",
    {},
    h("span.grow", {}, `last ${Math.round(span / 60_000)} min`),
    `peak ${peak}`,
  );
  return [svg("svg", frame, ...series), caption];
}

function tile(samples: Sample[], latest: Sample, stage: (typeof STAGES)[number]): HTMLElement {
  const running = latest.members.filter(({ service }) => service === stage.service).length;
  const figure = (name: "waiting" | "active"): HTMLElement =>
    h(`span.figure.${name}`, {}, h("b", {}, String(stage[name](latest))), name);
  return h(
    "article.card.item.tile",
    {},
    h(
      "div.row",
      {},
      h("h2.grow", {}, stage.title),
      pill(`${running || "no"} ${stage.service}`, running > 0 ? "completed" : "failed"),
    ),
    h("div.row", {}, figure("waiting"), figure("active")),
    chart(samples, stage),
  );
}

export const fleetView: View = (signal) => {
  const body = h("div.stack", {}, h("p.muted", {}, "Loading…"));
  pulse.watch(signal, () => {
    const { samples, latest } = pulse;
    if (!latest) return;
    const members = latest.members.toSorted((a, b) => SERVICES.indexOf(a.service) - SERVICES.indexOf(b.service));
    const processes = members.map(({ service, host, pid, active, started_at }) => [
      service,
      host,
      String(pid),
      String(active),
      when(started_at),
    ]);
    const queues = latest.queues.map(({ queue, waiting, active, delayed }) => [
      h("code", {}, queue),
      ...[waiting, active, delayed].map(String),
    ]);
    fill(
      body,
      h(
        "div.tiles",
        {},
        STAGES.map((stage) => tile(samples, latest, stage)),
      ),
      h(
        "div.tiles",
        {},
        table("Processes", ["Process", "Host", "PID", "In hand", "Started"], processes),
        table("Queues", ["Queue", "Waiting", "Active", "Delayed"], queues),
      ),
    );
  });
  return page("Fleet", "Workers and queue depths, sampled since this page was opened.", body);
};
