import { z } from "zod";
import type { Config } from "#core/config";
import { cutCodePoints } from "#core/protocol";
import { defineTool, type ToolDeclaration } from "../api.ts";
import type { SecretFilter } from "../secrets.ts";

export function webFetchTool(web: Config["tools"]["web"], secrets: SecretFilter): ToolDeclaration {
  return defineTool({
    name: "web_fetch",
    description: "Fetch an http or https URL and return its readable text.",
    parameters: z.object({
      url: z.string(),
      maxChars: z.int().min(100).optional().describe("The most characters to return. Default: 50000."),
    }),
    repeatable: true,
    timeoutMs: 60_000,
    async run({ url, maxChars = 50_000 }, { signal }) {
      const [{ download }, { extract }] = await Promise.all([import("./download.ts"), import("./extract.ts")]);
      const page = await download(url, web, signal);
      const { extractor, text: found } = await extract(page, web.format, signal);
      const whole = secrets.text(found);
      const text = cutCodePoints(whole, maxChars);
      const truncated = text.length < whole.length;
      return JSON.stringify({ url, status: page.status, extractor, truncated, length: text.length, text });
    },
  });
}
