import { z } from "zod";
import { type Config, type SearchEngine, searchFault } from "#core/config";
import { cutCodePoints, errorText, KrillError } from "#core/protocol";
import { fetchThroughProxy } from "#infra/proxy";
import { defineTool, type ToolDeclaration } from "../api.ts";
import { ENGINES, type Hit, type Query } from "./search-engines.ts";

type WebConfig = Config["tools"]["web"];

const MAX_SNIPPET_CHARS = 1000;

/** None until a back end is ready. */
export function webSearchTools(web: WebConfig): ToolDeclaration[] {
  const ready = (Object.keys(ENGINES) as SearchEngine[]).filter(
    (name) => web[name].enabled && !searchFault(name, web[name]),
  );
  const name = ready.find((one) => one === web.provider.toLowerCase()) ?? ready[0];
  if (!web.enabled || !name) return [];
  const most = Math.min(web[name].max_results, 10);
  return [
    defineTool({
      name: "web_search",
      description: "Search the web. Returns titles, URLs and snippets.",
      parameters: z.object({
        query: z.string().trim().min(1),
        count: z.int().min(1).max(10).optional().describe(`How many results, up to ${most}.`),
        range: z.enum(["d", "w", "m", "y"]).optional().describe("Only from the last day, week, month or year."),
      }),
      repeatable: true,
      timeoutMs: 120_000,
      async run({ query, count: asked = most, range }, { signal }) {
        const { label, read } = ENGINES[name];
        const count = Math.min(asked, most);
        const { hits, answer } = await ask(name, web, { query, count, range }, signal)
          .then(read)
          .catch((cause: unknown) => {
            const why =
              cause instanceof SyntaxError || cause instanceof z.ZodError
                ? "its answer is not a list of results"
                : errorText(cause);
            throw new KrillError("search_failed", `the search with ${label} (tools.web.${name}) failed: ${why}`, {
              cause,
            });
          });
        if (hits.length === 0 && !answer) return `No results for: ${query}`;
        // An answer cites its sources by number, so all of them stay.
        const lines = (answer ? hits : hits.slice(0, count)).map(describeHit);
        return [`Results for: ${query} (via ${label})`, ...(answer ? [answer] : []), ...lines].join("\n");
      },
    }),
  ];
}

/** The next key is tried wherever the key may be at fault. */
async function ask(name: SearchEngine, web: WebConfig, query: Query, abort: AbortSignal): Promise<string> {
  const { request, address = "", needsKey, timeoutMs = 10_000 } = ENGINES[name];
  let failure = "";
  for (const key of needsKey ? web[name].api_keys : [""]) {
    const { url, init } = request(query, web[name].base_url || address, key);
    const signal = AbortSignal.any([abort, AbortSignal.timeout(timeoutMs)]);
    try {
      // A redirect would take a key to wherever it leads.
      const response = await fetchThroughProxy(
        url,
        { ...init, signal, redirect: needsKey ? "manual" : "follow" },
        web.proxy || undefined,
      );
      const body = await response.text();
      if (response.ok) return body;
      const hint =
        name === "searxng" && response.status === 403
          ? "Add json to search.formats in its settings.yml."
          : oneLine(body, 200);
      failure = `status ${response.status}. ${hint}`;
      if (![401, 403, 429].includes(response.status) && response.status < 500) break;
    } catch (error) {
      abort.throwIfAborted();
      failure = signal.aborted ? `no answer in ${timeoutMs / 1000} s` : errorText(error);
    }
  }
  throw new KrillError("search_failed", failure);
}

function oneLine(text: string, max = MAX_SNIPPET_CHARS): string {
  return cutCodePoints(text.replace(/\s+/g, " ").trim(), max);
}

function describeHit({ title, url, snippet }: Hit, index: number): string {
  return `${index + 1}. ${[title, url, snippet]
    .map((text) => oneLine(text))
    .filter(Boolean)
    .join("\n   ")}`;
}
