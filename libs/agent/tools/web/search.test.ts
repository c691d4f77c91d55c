import { join } from "node:path";
import { text as bodyOf } from "node:stream/consumers";
import { expect, it } from "vitest";
import { loadConfig } from "#core/config";
import { serve } from "../../../../test/support/mcp-servers.ts";
import { put, scratchHome } from "../../../../test/support/scratch-home.ts";
import { testToolbox } from "../../../../test/support/toolbox.ts";

const KEY = "good-search-key";
const hit = { title: "Krill & ice", url: "https://sea.example/a?b=1" };
const periods = [undefined, null, "day", "week", "month", "year"];

/** Each follows its service's documentation. A number is the status of a refusal. */
const standIns = {
  brave({ method, headers, query }) {
    if (headers["x-subscription-token"] !== KEY) return 401;
    if (method !== "GET" || !query.get("q") || !/^p[dwmy]$/.test(query.get("freshness") ?? "pd")) return 422;
    const results = [{ ...hit, title: "Krill &amp; ice", description: "They <strong>swarm</strong>." }];
    return query.get("q") === "nothing" ? { type: "search" } : { type: "search", web: { results } };
  },
  tavily({ method, headers, body }) {
    if (headers.authorization !== `Bearer ${KEY}`) return 401;
    if (method !== "POST" || !body.query || !periods.includes(body.time_range)) return 400;
    return { results: [{ ...hit, content: "They\nswarm." }] };
  },
  searxng({ path, query }) {
    if (path !== "/search") return 404;
    if (!query.get("q") || !periods.includes(query.get("time_range"))) return 400;
    return query.get("format") === "json" ? { results: [{ ...hit, content: "They swarm." }, hit] } : "<html></html>";
  },
  duckduckgo({ query }) {
    if (query.get("q") === "robot") return '<html><body><form id="challenge-form"></form></body></html>';
    const result = (kind: string) => `<div class="result ${kind}"><h2><a class="result__a"
      href="//duckduckgo.com/l/?uddg=${encodeURIComponent(hit.url)}&amp;rut=1">Krill &amp; ice</a></h2>
      <a class="result__snippet">They <b>swarm</b>.</a></div>`;
    return `<html><body>${result("result--ad")}${result("web-result")}</body></html>`;
  },
  perplexity({ headers, body }) {
    if (headers.authorization !== `Bearer ${KEY}`) return 401;
    if (body.model !== "sonar" || !periods.includes(body.search_recency_filter)) return 400;
    return {
      choices: [{ message: { content: "Under ice [1]." } }],
      search_results: [{ ...hit, snippet: "They swarm." }],
    };
  },
};

async function setUp(name: string, settings = {}) {
  const asked: string[] = [];
  const base_url = await serve(async (request, response) => {
    const [{ pathname: path, searchParams: query }, sent] = [new URL(request.url, "http://any"), await bodyOf(request)];
    asked.push(request.url + sent);
    const answer = standIns[name]({
      method: request.method,
      headers: request.headers,
      path,
      query,
      body: JSON.parse(sent || "{}"),
    });
    if (typeof answer === "number") response.writeHead(answer).end("Refused.");
    else response.end(typeof answer === "string" ? answer : JSON.stringify(answer));
  });
  const { text } = await testToolbox({
    tools: { web: { [name]: { enabled: true, base_url, api_keys: ["spent-key", KEY], ...settings } } },
  });
  return { asked, search: (args: object) => text("web_search", args) };
}

it.each([
  ["brave", "Brave)", "freshness=pw"],
  ["tavily", "Tavily)", '"time_range":"week"'],
  ["searxng", "SearXNG)", "time_range=week"],
  ["duckduckgo", "DuckDuckGo)", "df=w"],
  ["perplexity", "Perplexity)\nUnder ice [1].", '"search_recency_filter":"week"'],
])("searches with %s, past a key that is refused", async (name, via, range) => {
  const { search, asked } = await setUp(name);
  expect(await search({ query: "krill & ice", count: 1, range: "w" })).toBe(
    `Results for: krill & ice (via ${via}\n1. Krill & ice\n   ${hit.url}\n   They swarm.`,
  );
  expect(asked.at(-1)).toContain(range);
});

it("tells no results from a failure", async () => {
  expect(await (await setUp("brave")).search({ query: "nothing" })).toBe("No results for: nothing");
  expect(await (await setUp("brave", { api_keys: ["spent-key"] })).search({ query: "a" })).toMatch(
    /tools.web.brave.*401/,
  );
  expect(await (await setUp("duckduckgo")).search({ query: "robot" })).toContain("proof of a human");
});

it.each([
  {},
  { brave: { enabled: true } },
  { searxng: { enabled: true } },
  { enabled: false, duckduckgo: { enabled: true } },
])("is not offered with %j", async (web) => {
  expect((await testToolbox({ tools: { web } })).toolbox.catalog().map(({ name }) => name)).not.toContain("web_search");
});

it("takes its keys from .security.yml before the config", async () => {
  const { home } = await scratchHome({ tools: { web: { brave: { enabled: true, api_key: "older-key" } } } });
  put(join(home, ".security.yml"), `web:\n  brave:\n    api_keys: [${KEY}]\n`);
  const { config, secrets } = await loadConfig({ KRILL_HOME: home });
  expect(config.tools.web.brave.api_keys).toEqual([KEY]);
  expect(secrets).toContain(KEY);
});
