// The pieces that the views share.
import { type Child, h } from "./dom.ts";

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export function page(title: string, lead: string, ...children: Child[]): HTMLElement {
  return h("section.page", {}, h("header", {}, h("h1", {}, title), h("p.muted", {}, lead)), children);
}

export function empty(title: string, hint: string): HTMLElement {
  return h("div.empty", {}, h("strong", {}, title), h("p", {}, hint));
}

export function problem(error: unknown): HTMLElement {
  return h("p.problem", { role: "alert" }, messageOf(error));
}

export function pill(text: string, tone = text): HTMLElement {
  return h(`span.pill.${tone}`, {}, text);
}

export function table(label: string, columns: string[], rows: Child[][]): HTMLElement {
  const head = h(
    "tr",
    {},
    columns.map((column) => h("th", { scope: "col" }, column)),
  );
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell) => h("td", {}, cell)),
    ),
  );
  return h("div.card.scroll", {}, h("table", { ariaLabel: label }, h("thead", {}, head), h("tbody", {}, body)));
}

/** A button that is off while its work runs, and shows a failure in `outcome`. */
export function action(
  label: string,
  tone: string,
  outcome: HTMLElement,
  work: () => Promise<unknown>,
): HTMLButtonElement {
  const button = h(`button.${tone}`, { type: "button" }, label);
  button.onclick = async () => {
    button.disabled = true;
    outcome.replaceChildren();
    await work().catch((error) => outcome.replaceChildren(problem(error)));
    button.disabled = false;
  };
  return button;
}

/** Opens over the view, and goes when it is closed or the view is left. */
export function dialog(title: string, body: Child): HTMLElement {
  const close = h("button.quiet", { type: "button", onclick: () => element.close() }, "Close");
  const head = h("header.row", {}, h("h1.grow.clip", {}, title), close);
  const element: HTMLDialogElement = h(
    "dialog.card",
    { ariaLabel: title, onclose: () => element.remove() },
    head,
    body,
  );
  document.querySelector("main")?.append(element);
  element.showModal();
  return element;
}

export const count = (value: number): string => value.toLocaleString("en-US");

export function duration(ms: number): string {
  if (ms < 1000) return `${Math.max(Math.round(ms), 0)} ms`;
  return ms < 60_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.floor(ms / 60_000)} min ${Math.floor(ms / 1000) % 60} s`;
}

const UNITS = [
  ["day", 86_400_000],
  ["hour", 3_600_000],
  ["minute", 60_000],
] as const;

export function when(iso: string): HTMLElement {
  const ms = Date.parse(iso) - Date.now();
  const [unit, size] = UNITS.find(([, size]) => Math.abs(ms) >= size) ?? [];
  const soon = ms > 5000 ? "in under a minute" : "just now";
  const text = unit && size ? new Intl.RelativeTimeFormat("en").format(Math.round(ms / size), unit) : soon;
  return h("time", { dateTime: iso, title: new Date(iso).toLocaleString() }, text);
}

export const sessionLink = (key: string): string => `#/sessions/${encodeURIComponent(key)}`;
