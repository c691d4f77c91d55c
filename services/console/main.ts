import { hasCode, setToken } from "./api.ts";
import { approvalsView } from "./approvals.ts";
import { chatView, sessionView } from "./conversation.ts";
import { deadView } from "./dead.ts";
import { fill, h, type View } from "./dom.ts";
import { fleetView } from "./fleet.ts";
import { messageOf, page, problem } from "./parts.ts";
import { pulse } from "./pulse.ts";
import { schedulesView } from "./schedules.ts";
import { sessionsView } from "./sessions.ts";
import { usageView } from "./usage.ts";

const THEME = "krill.theme";

interface Section {
  path: string;
  title: string;
  view: View;
  badge?(): number | undefined;
}

const SECTIONS: Section[] = [
  { path: "chat", title: "Chat", view: chatView },
  { path: "sessions", title: "Sessions", view: (signal, key) => (key ? sessionView : sessionsView)(signal, key) },
  { path: "approvals", title: "Approvals", view: approvalsView, badge: () => pulse.approvals.length },
  { path: "dead", title: "Dead letters", view: deadView, badge: () => pulse.latest?.dead },
  { path: "fleet", title: "Fleet", view: fleetView },
  { path: "usage", title: "Usage", view: usageView },
  { path: "schedules", title: "Schedules", view: schedulesView },
];

const find = (selector: string): HTMLElement => document.querySelector(selector) as HTMLElement;
const tabs = SECTIONS.map((section, index) => {
  const badge = h("span.badge");
  const link = h("a", { href: `#/${section.path}`, title: `Alt+${index + 1}` }, section.title, badge);
  return { ...section, link, count: badge };
});
let showing = new AbortController();
let locked = false;

function loginView(): HTMLElement {
  const input = h("input", {
    type: "password",
    ariaLabel: "Token",
    placeholder: "Token",
    required: true,
    autofocus: true,
  });
  const outcome = h("div");
  const onsubmit = async (event: Event): Promise<void> => {
    event.preventDefault();
    setToken(input.value.trim());
    await pulse.refresh();
    if (pulse.error) fill(outcome, problem(locked ? "That token was not accepted." : pulse.error));
  };
  const form = h("form.row", { onsubmit }, input, h("button.primary", {}, "Unlock"));
  return page(
    "This Krill needs a token",
    "Enter its KRILL_API_TOKEN. It is kept until you close this tab.",
    form,
    outcome,
  );
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function show(): void {
  const [, path, ...rest] = location.hash.split("/");
  const tab = tabs.find((candidate) => candidate.path === path) ?? tabs[0];
  showing.abort();
  showing = new AbortController();
  for (const { link } of tabs) link.ariaCurrent = link === tab?.link ? "page" : null;
  document.title = `${tab?.title} · Krill`;
  fill(find("main"), locked ? loginView() : tab?.view(showing.signal, ...rest.map(decode)));
  (find("main [autofocus]") ?? find("main")).focus();
}

function useTheme(theme: string | null): void {
  if (!theme) return;
  document.documentElement.style.colorScheme = theme;
  localStorage.setItem(THEME, theme);
}

find("#theme").onclick = () => {
  const chosen = document.documentElement.style.colorScheme;
  useTheme((chosen ? chosen === "dark" : matchMedia("(prefers-color-scheme: dark)").matches) ? "light" : "dark");
};
addEventListener("hashchange", show);
addEventListener("keydown", (event) => {
  const tab = event.altKey && !event.ctrlKey ? tabs[Number(/^Digit(\d)$/.exec(event.code)?.[1]) - 1] : undefined;
  if (!tab) return;
  event.preventDefault();
  tab.link.click();
});
pulse.watch(undefined, () => {
  for (const { count, badge } of tabs) count.textContent = String(badge?.() || "");
  const refused = hasCode(pulse.error, "unauthorized");
  Object.assign(find("#trouble"), { hidden: refused || !pulse.error, textContent: messageOf(pulse.error ?? "") });
  if (refused === locked) return;
  locked = refused;
  show();
});

useTheme(localStorage.getItem(THEME));
fill(
  find("nav"),
  tabs.map(({ link }) => link),
);
show();
void pulse.run();
