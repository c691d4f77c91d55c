import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { parseSettings } from "#core/config";
import { sha256 } from "#core/protocol";
import { parseHtml } from "../../test/support/platforms/telegram.ts";
import { isAllowed, triggeredText } from "./admit.ts";
import { decide } from "./approvals.ts";
import { dialect as discord } from "./discord.ts";
import { format } from "./format.ts";
import { dialect as slack } from "./slack.ts";
import { split } from "./split.ts";
import { dialect as telegram } from "./telegram.ts";

const PARTS = [
  "**",
  "*",
  "_",
  "`",
  "```",
  "\n",
  "\n\n",
  "> ",
  "- ",
  "# ",
  " ",
  "a",
  "🦐",
  "&",
  "&lt;",
  "<b>",
  "</code>",
  "<!channel>",
  "<@U1>",
  "[",
  "](",
  ")",
  "https://a.b/",
  '"',
  "|",
  "\\",
];
const markdown = fc.array(fc.constantFrom(...PARTS), { maxLength: 60, size: "max" }).map((parts) => parts.join(""));

describe("any Markdown", () => {
  it("becomes posts that Telegram can parse, within the limit", () => {
    const fits = (text: string) => {
      for (const post of split(text, telegram, 100)) {
        expect([post.length <= 100, post.isWellFormed(), typeof parseHtml(post)], post).toEqual([true, true, "string"]);
      }
    };
    fc.assert(fc.property(markdown, fits));
  });

  it("mentions nobody on Slack", () => {
    fc.assert(fc.property(markdown, (text) => void expect(format(text, slack)).not.toMatch(/<(?!https:)/)));
  });
});

it("keeps lists, quotes and tables readable", () => {
  const text = "# Plan\n\n1. one\n   - [x] inner\n2. `a_b`\n\n> said\n\n| a |\n|---|\n| 1 |";
  expect(format(text, discord)).toBe(
    "**Plan**\n\n1. one\n  • ☑ inner\n2. `a_b`\n\n> said\n\n```\n| a |\n|---|\n| 1 |\n```",
  );
});

it.each([
  [[], true],
  [["*"], true],
  [["7"], true],
  [["Telegram:7"], true],
  [["@Some_One"], true],
  [["8|some_one"], true],
  [["7|other"], true],
  [["slack:7"], false],
  [["some_one"], false],
  [["@7", "8|", "@"], false],
])("allow_from %j: %s", (allow_from, allowed) => {
  expect(isAllowed({ type: "telegram", allow_from }, { id: "7", username: "some_one" })).toBe(allowed);
});

it("mention_only drops a prefix, and with no trigger a group's every message passes", () => {
  const message = { address: { chat_id: "1", chat_type: "group" as const }, mentioned: false, text: "!k hi" };
  expect(triggeredText({ mention_only: true, prefixes: ["!k"] }, message)).toBeUndefined();
  expect(triggeredText({ mention_only: false, prefixes: [] }, message)).toBe("!k hi");
});

it("under `public`, an approval is for operators and not for the one who asked", async () => {
  const { config } = parseSettings({ krill: { audience: "public", operators: ["slack:U2"] } }, { home: "/home" });
  const request = { kind: "approval", channel: "slack", chat_id: "C", approval_id: "a", metadata: { sender_id: "U1" } };
  const krill: any = { missed: () => [request], approve: async () => {} };
  const press = { chat_id: "C", isDirect: false, postId: "1", data: `Approve:${sha256("a").slice(0, 32)}` };
  expect(await decide(krill, config.krill, { ...press, sender: { id: "U1" } })).not.toHaveProperty("decided");
  expect(await decide(krill, config.krill, { ...press, sender: { id: "U2" } })).toHaveProperty("decided");
});
