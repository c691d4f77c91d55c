import type { RuntimeEvent } from "#core/protocol";
import { type Child, h, keyedList } from "./dom.ts";
import { offerFork } from "./fork.ts";
import { duration, empty, pill } from "./parts.ts";
import { showRequest } from "./request.ts";
import { type TimelineStep, type TimelineTurn, Turns } from "./turns.ts";

const TICK_MS = 200;

const tokensOf = ({ tokens }: TimelineStep): string => (tokens ? `${tokens.toLocaleString("en")} tokens` : "");

/** When the turn and all under it ended; now, if something still runs. */
function endOf(step: TimelineStep | TimelineTurn): number {
  return Math.max(step.end ?? Date.now(), ...("steps" in step ? step.steps.map(endOf) : []));
}

const sizeOf = (step: TimelineStep | TimelineTurn): number =>
  1 + ("steps" in step ? step.steps.reduce((sum, inner) => sum + sizeOf(inner), 0) : 0);

function row(key: string, step: TimelineStep | TimelineTurn, root: TimelineTurn, depth: number): Child {
  const span = Math.max(endOf(root) - root.start, 1);
  const took = (step.end ?? Date.now()) - step.start;
  const bar = h("i");
  Object.assign(bar.style, { left: `${((step.start - root.start) / span) * 99}%`, width: `${(took / span) * 99}%` });
  const { call } = step;
  const name = h(
    call ? "button.name.clip" : "span.name.clip",
    call ? { title: "Show the request", onclick: () => showRequest(key, step.label, call) } : { title: step.detail },
    h("b", {}, step.label),
    h("span.muted", {}, ` ${step.detail || tokensOf(step)}`),
  );
  name.style.marginInlineStart = `${depth * 14}px`;
  const state = step.failed ? "failed" : step.end === undefined ? "open" : "";
  const time = h("span.took", {}, step.kind === "note" ? "" : `${step.failed ? "✗ " : ""}${duration(took)}`);
  return [
    h(`li.step.${step.kind}.${state}`, {}, name, h("span.track", {}, bar), time),
    "steps" in step && step.steps.map((inner) => row(key, inner, root, depth + 1)),
  ];
}

function card(key: string, turn: TimelineTurn, chosen: boolean): HTMLElement {
  const figures = [turn.id, duration((turn.end ?? Date.now()) - turn.start), tokensOf(turn)]
    .filter(Boolean)
    .join(" · ");
  return h(
    `article.card.item.turn-card.${chosen ? "chosen" : ""}`,
    {},
    h(
      "div.row",
      {},
      h("strong.grow.clip", { title: turn.detail }, turn.detail || "(no text)"),
      turn.messageId && h("button.quiet", { onclick: () => offerFork(key, turn) }, "Fork"),
      pill(turn.status, turn.failed ? "failed" : turn.status),
    ),
    h("p.muted.small", {}, figures),
    h(
      "ol",
      {},
      turn.steps.map((step) => row(key, step, turn, 0)),
    ),
  );
}

/** A waterfall for each turn, newest on top, drawn as its events arrive. `chosen` is a turn to mark. */
export function timeline(
  signal: AbortSignal,
  key: () => string,
  chosen?: string,
): { element: HTMLElement; add(event: RuntimeEvent): void } {
  const turns = new Turns();
  const list = h("div.stack");
  const none = empty("No turns yet", "Model calls, tools and SubTurns of the last 24 hours appear here as they run.");
  // A turn that runs has a new key at each tick, and a finished one keeps its element.
  const update = keyedList<TimelineTurn>(
    list,
    (turn) => `${turn.id} ${endOf(turn)} ${sizeOf(turn)} ${turn.tokens}`,
    (turn) => card(key(), turn, turn.id === chosen),
  );
  const ticker = setInterval(() => {
    none.hidden = turns.roots.length > 0;
    // An element that is replaced between press and release gets no click.
    if (!list.matches(":active")) update(turns.roots.toReversed());
  }, TICK_MS);
  signal.addEventListener("abort", () => clearInterval(ticker));

  const legend = Object.entries({ model: "model", tool: "tool", turn: "SubTurn" }).map(([kind, label]) =>
    h(`span.key.${kind}`, {}, label),
  );
  const head = h("div.row", {}, h("h2.grow", {}, "Timeline"), legend);
  return {
    element: h("aside.timeline", { ariaLabel: "Timeline" }, head, list, none),
    add: (event) => turns.add(event),
  };
}
