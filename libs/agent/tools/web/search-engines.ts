// How each search back end is asked, and how its answer is read.
import { z } from "zod";
import type { SearchEngine } from "#core/config";
import { KrillError } from "#core/protocol";

export interface Query {
  query: string;
  count: number;
  range?: "d" | "w" | "m" | "y";
}

export interface Hit {
  title: string;
  url: string;
  snippet: string;
}

export interface Engine {
  label: string;
  /** Without one, the config must give it. */
  address?: string;
  needsKey?: boolean;
  timeoutMs?: number;
  request(query: Query, address: string, key: string): { url: string; init?: RequestInit };
  read(body: string): Promise<{ hits: Hit[]; answer?: string }>;
}

const PERIODS = { d: "day", w: "week", m: "month", y: "year" };

const text = z.string().catch("");
const Results = z.array(z.object({ title: text, url: z.string(), content: text, description: text, snippet: text }));
const hitsOf = (results: z.infer<typeof Results> = []): Hit[] =>
  results.map(({ title, url, content, description, snippet }) => ({
    title,
    url,
    snippet: content || description || snippet,
  }));

function withQuery(address: string, fields: Record<string, string | number | undefined>): string {
  const url = new URL(address);
  for (const [name, value] of Object.entries(fields)) if (value) url.searchParams.set(name, String(value));
  return url.href;
}

function post(url: string, key: string, body: object): ReturnType<Engine["request"]> {
  const headers = { authorization: `Bearer ${key}`, "content-type": "application/json" };
  return { url, init: { method: "POST", headers, body: JSON.stringify(body) } };
}

async function parsePage(html: string) {
  return (await import("linkedom")).parseHTML(/<html/i.test(html) ? html : `<html><body>${html}</body></html>`)
    .document;
}

const readResults: Engine["read"] = async (body) => ({
  hits: hitsOf(z.object({ results: Results }).parse(JSON.parse(body)).results),
});

/** In the order in which `auto` picks them. */
export const ENGINES: Record<SearchEngine, Engine> = {
  perplexity: {
    label: "Perplexity",
    address: "https://api.perplexity.ai/chat/completions",
    needsKey: true,
    timeoutMs: 30_000,
    request: ({ query, range }, address, key) =>
      post(address, key, {
        model: "sonar",
        messages: [{ role: "user", content: query }],
        search_recency_filter: range && PERIODS[range],
      }),
    async read(body) {
      const {
        choices,
        search_results,
        citations = [],
      } = z
        .object({
          choices: z.array(z.object({ message: z.object({ content: text }) })),
          search_results: Results.optional().catch(undefined),
          citations: z.array(z.string()).optional().catch(undefined),
        })
        .parse(JSON.parse(body));
      const hits = search_results ? hitsOf(search_results) : citations.map((url) => ({ title: "", url, snippet: "" }));
      return { hits, answer: choices[0]?.message.content };
    },
  },
  brave: {
    label: "Brave",
    address: "https://api.search.brave.com/res/v1/web/search",
    needsKey: true,
    request: ({ query, count, range }, address, key) => ({
      url: withQuery(address, { q: query, count, freshness: range && `p${range}` }),
      init: { headers: { accept: "application/json", "x-subscription-token": key } },
    }),
    async read(body) {
      const { web } = z.object({ web: z.object({ results: Results }).optional() }).parse(JSON.parse(body));
      // Its texts are HTML, with the query's words in bold.
      const plain = async (html: string): Promise<string> => (await parsePage(html)).body.textContent ?? "";
      const hits = hitsOf(web?.results).map(async ({ title, url, snippet }) => ({
        title: await plain(title),
        url,
        snippet: await plain(snippet),
      }));
      return { hits: await Promise.all(hits) };
    },
  },
  searxng: {
    label: "SearXNG",
    request: ({ query, range }, address) => ({
      url: withQuery(address.replace(/(\/search)?\/*$/, "/search"), {
        q: query,
        format: "json",
        categories: "general",
        time_range: range && PERIODS[range],
      }),
    }),
    read: readResults,
  },
  tavily: {
    label: "Tavily",
    address: "https://api.tavily.com/search",
    needsKey: true,
    request: ({ query, count, range }, address, key) =>
      post(address, key, {
        api_key: key,
        query,
        max_results: count,
        search_depth: "advanced",
        time_range: range && PERIODS[range],
      }),
    read: readResults,
  },
  duckduckgo: {
    label: "DuckDuckGo",
    address: "https://html.duckduckgo.com/html/",
    request: ({ query, range }, address) => ({
      url: withQuery(address, { q: query, df: range }),
      init: { headers: { "user-agent": "Mozilla/5.0 (compatible; Krill)" } },
    }),
    async read(body) {
      const page = await parsePage(body);
      if (page.querySelector("#challenge-form, .anomaly-modal__modal")) {
        throw new KrillError("search_failed", "it asks for proof of a human. Wait, or configure a back end with a key");
      }
      const hits = [...page.querySelectorAll("a.result__a")].flatMap((link) => {
        const [result, target] = [
          link.closest(".result"),
          URL.parse(link.getAttribute("href") ?? "", "https://duckduckgo.com"),
        ];
        if (!target || result?.classList.contains("result--ad")) return [];
        const snippet = result?.querySelector(".result__snippet")?.textContent ?? "";
        return { title: link.textContent ?? "", url: target.searchParams.get("uddg") ?? target.href, snippet };
      });
      return { hits };
    },
  },
};
