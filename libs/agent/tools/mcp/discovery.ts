import { z } from "zod";
import { type Config, compilePattern } from "#core/config";
import type { ToolResult } from "#core/protocol";
import { defineTool, type ToolDeclaration } from "../api.ts";
import type { ToolSpec } from "../tool.ts";

type Listed = Pick<ToolSpec, "name" | "description">;

/** The tools with which a model finds hidden ones. How long those stay visible is the turn's business. */
export function discoveryTools(config: Config["tools"]["mcp"]["discovery"], hidden: Listed[]): ToolDeclaration[] {
  function reveal(matches: Listed[]): ToolResult {
    const found = matches.slice(0, config.max_search_results);
    if (found.length === 0) return { for_llm: "No tools matched. Try other words." };
    const lines = found.map(({ name, description }) => `- ${name}: ${description}`);
    return {
      for_llm: `These tools can now be called:\n${lines.join("\n")}`,
      revealed_tools: found.map(({ name }) => name),
    };
  }

  const byKeywords = defineTool({
    name: "tool_search_tool_bm25",
    description: "More tools exist than are listed. Search them by what they do; the matches become callable.",
    parameters: z.object({ query: z.string().min(1).describe("Words for what the tool should do.") }),
    repeatable: true,
    run: ({ query }) => reveal(rankByBm25(query, hidden)),
  });
  const byPattern = defineTool({
    name: "tool_search_tool_regex",
    description: "More tools exist than are listed. Search their names and descriptions; the matches become callable.",
    parameters: z.object({ pattern: z.string().min(1).max(200).describe("A regular expression. Case is ignored.") }),
    repeatable: true,
    run({ pattern }) {
      const compiled = compilePattern(`(?i)${pattern}`);
      return reveal(hidden.filter(({ name, description }) => compiled.test(name) || compiled.test(description)));
    },
  });
  return [...(config.use_bm25 ? [byKeywords] : []), ...(config.use_regex ? [byPattern] : [])];
}

/** Okapi BM25 with its usual constants. Tools that share no word with the query are left out. */
function rankByBm25(query: string, tools: Listed[]): Listed[] {
  const [k1, b] = [1.2, 0.75];
  const documents = tools.map((tool) => ({ tool, words: wordsOf(`${tool.name} ${tool.description}`), score: 0 }));
  const averageLength = documents.reduce((sum, { words }) => sum + words.length, 0) / documents.length;
  for (const term of new Set(wordsOf(query))) {
    const holders = documents.filter(({ words }) => words.includes(term));
    const rarity = Math.log(1 + (documents.length - holders.length + 0.5) / (holders.length + 0.5));
    for (const document of holders) {
      const count = document.words.filter((word) => word === term).length;
      document.score +=
        (rarity * count * (k1 + 1)) / (count + k1 * (1 - b + (b * document.words.length) / averageLength));
    }
  }
  return documents
    .filter(({ score }) => score > 0)
    .sort((x, y) => y.score - x.score)
    .map(({ tool }) => tool);
}

/** Chinese has no spaces, so each character counts as a word. Plurals count as singulars. */
function wordsOf(text: string): string[] {
  const words = text.toLowerCase().match(/\p{Script=Han}|(?:(?!\p{Script=Han})[\p{L}\p{N}])+/gu) ?? [];
  return words.map((word) => word.replace(/(?<=\w{3})s$/, ""));
}
