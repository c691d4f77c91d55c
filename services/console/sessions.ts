import type { SessionPage, SessionRow } from "#runtime/admin";
import { get } from "./api.ts";
import { type Child, fill, h, type View } from "./dom.ts";
import { empty, page, pill, problem, sessionLink, table, when } from "./parts.ts";

const PAGE = 50;
const MOST = 1000;
const TYPING_MS = 200;

function cells(row: SessionRow): Child[] {
  const href = row.channel === "console" ? `#/chat/${encodeURIComponent(row.chat_id)}` : sessionLink(row.session_key);
  const name = h("a", { href }, row.chat_id || row.session_key);
  const about = h("div.muted.clip", { title: row.session_key }, row.summary || row.session_key);
  return [[name, about], row.channel, row.agent_id, pill(row.status), String(row.messages), when(row.updated_at)];
}

export const sessionsView: View = (signal) => {
  const label = "Search chats, keys and summaries";
  const search = h("input", { type: "search", placeholder: label, ariaLabel: label, autofocus: true });
  const results = h("div.stack", {}, h("p.muted", {}, "Loading…"));
  let loading = new AbortController();
  let typing = 0;

  const load = async (limit: number): Promise<void> => {
    loading.abort();
    loading = new AbortController();
    const current = AbortSignal.any([signal, loading.signal]);
    results.ariaBusy = "true";
    try {
      const query = new URLSearchParams({ search: search.value, limit: String(limit) });
      const { sessions, more } = await get<SessionPage>(`sessions?${query}`, current);
      const columns = ["Chat", "Channel", "Agent", "Status", "Messages", "Active"];
      const onclick = (): void => void load(Math.min(limit * 4, MOST));
      const older =
        limit < MOST ? h("button", { onclick }, "Show older") : h("p.muted", {}, "Search to find older ones.");
      if (sessions.length > 0) fill(results, table("Sessions", columns, sessions.map(cells)), more && older);
      else if (search.value) fill(results, empty("No session matches", "Try a shorter search."));
      else fill(results, empty("No sessions yet", "The first message from any channel starts one."));
    } catch (error) {
      if (current.aborted) return;
      fill(results, problem(error));
    }
    results.ariaBusy = null;
  };

  search.oninput = () => {
    clearTimeout(typing);
    typing = window.setTimeout(() => load(PAGE), TYPING_MS);
  };
  void load(PAGE);
  return page("Sessions", "Every conversation, in Redis or in the archive, newest first.", search, results);
};
