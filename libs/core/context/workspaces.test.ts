import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { parseSettings, resolveAgent } from "#core/config";
import { silentLogger } from "#infra/telemetry";
import { Workspaces } from "./index.ts";

function setUp(files, defaults: any = {}) {
  const home = mkdtempSync(join(tmpdir(), "krill-workspace-"));
  onTestFinished(() => rmSync(home, { recursive: true }));
  const path = (name) => join(home, "workspace", name);
  const write = (name, content) => {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), content);
  };
  for (const [name, content] of Object.entries(files)) write(name, content);

  const settings = { ...parseSettings({ agents: { defaults } }, { home }), secretFiles: [path("../config.json")] };
  const agent = resolveAgent(settings.config, "main");
  const workspaces = new Workspaces(settings, silentLogger);
  const chat = { channel: "slack", chat_id: "C1" };
  const limits = { window: defaults.context_window ?? 131_072, output: defaults.max_tokens ?? 32_768 };
  const input = { agent, chat, limits, now: new Date(2026, 2, 1, 9, 5), summary: "", activeSkills: [], spawnable: [] };
  return {
    path,
    write,
    profile: () => workspaces.profile(agent),
    skills: () => workspaces.skills(agent),
    prompt: (fields = {}) => workspaces.systemPrompt({ ...input, ...fields }),
  };
}

describe("the system prompt", () => {
  it("runs from what never changes to what changes most", () => {
    const { prompt } = setUp({
      "AGENT.md": "---\nname: Ada\nskills: [tea]\n---\nBe kind.",
      "IDENTITY.md": "Unused.",
      "USER.md": "Likes trains.",
      "skills/tea/SKILL.md": "# tea\n\nBrews tea.\n\nBoil water.",
      "memory/MEMORY.md": "Born in May.",
      "memory/202602/20260227.md": "Two days ago.",
      "memory/202602/20260226.md": "Three days ago.",
    });
    const parts = prompt({ summary: "We met.", spawnable: [{ id: "help", name: "Help" }], extraSection: "Extra." });
    expect(parts.split("\n\n---\n\n")).toEqual([
      expect.stringContaining("You are Ada"),
      "## AGENT.md\n\nBe kind.\n\n## USER.md\n\nLikes trains.",
      expect.stringMatching(/- tea: Brews tea\. \(workspace, .*SKILL\.md\)$/),
      expect.stringMatching(/Born in May\..*Two days ago\.$/s),
      expect.stringContaining("Boil water."),
      expect.stringContaining("- help (Help)"),
      "Extra.",
      expect.stringMatching(/Current Session.*slack.*C1$/s),
      expect.stringMatching(/^CONTEXT_SUMMARY:.*approximate.*We met\.$/s),
    ]);
  });

  it("starts with the same bytes in another chat at another time", () => {
    const { prompt } = setUp({ "SOUL.md": "Calm." });
    const stable = (text) => text.slice(0, text.indexOf("# Current Session"));
    expect(stable(prompt({ now: new Date(), chat: { channel: "cli", chat_id: "2" }, summary: "S" }))).toBe(
      stable(prompt()),
    );
  });

  it("shows edits, new files and deletions at once", () => {
    const { prompt, write, path } = setUp({ "AGENTS.md": "one" });
    expect(prompt()).toContain("## AGENTS.md\n\none");
    write("AGENTS.md", "two");
    write("skills/new/SKILL.md", "Fresh.");
    expect(prompt()).toMatch(/two.*new: Fresh\./s);
    rmSync(path("AGENTS.md"));
    expect(prompt()).not.toContain("AGENTS.md");
  });

  it("cuts a file that would fill the window, and spares the others", () => {
    const { prompt } = setUp(
      { "memory/MEMORY.md": "x".repeat(1e6), "SOUL.md": "Calm." },
      { context_window: 8000, max_tokens: 1000 },
    );
    expect(prompt()).toMatch(/Calm\..*\[truncated/s);
    expect(prompt().length).toBeLessThan(10_000);
  });

  it("follows no link to the config, nor out of a session's own folder", () => {
    const { prompt, path } = setUp({
      "../config.json": "the key",
      "other/notes": "not yours",
      "own/memory/202603/20260301.md": "Mine.",
    });
    symlinkSync(path("../config.json"), path("SOUL.md"));
    symlinkSync(path("other/notes"), path("own/memory/MEMORY.md"));
    expect(prompt({ toolRoot: path("own") })).toContain("Mine.");
    expect(prompt({ toolRoot: path("own") })).not.toMatch(/the key|not yours/);
  });

  it("is only the turn's own section when the profile switches it off", () => {
    const { prompt } = setUp(
      { "SOUL.md": "Calm." },
      { turn_profile: { enabled: true, system_prompt: { mode: "off" } } },
    );
    expect([prompt(), prompt({ extraSection: "Extra." })]).toEqual(["", "Extra."]);
  });
});

describe("front matter", () => {
  it.each([
    ["no front matter", "Hello", {}],
    [
      "lists",
      "---\nmodel: fast\ntools: [Read_File]\nmcpServers: A, b\n---",
      { model: "fast", tools: ["read_file"], mcpServers: ["a", "b"] },
    ],
    ["an empty list", "---\ntools:\n---\n", { tools: [] }],
    ["broken YAML", "---\ntools: [exec\n---\nHello", { tools: [], mcpServers: [] }],
    ["UTF-16 and CRLF", Buffer.from("\uFEFF---\r\nname: Zoë\r\n---\r\n", "utf16le"), { name: "Zoë" }],
  ])("is read with %s", (_, content, profile) => {
    expect(setUp({ "AGENT.md": content }).profile()).toEqual(profile);
  });
});

describe("skills", () => {
  const files = {
    "skills/a/SKILL.md": '---\n{"name": "json", "description": "From JSON."}\n---',
    "skills/b/SKILL.md": "---\nname: loose\ndescription: Use when: ever\n---",
    "skills/c/SKILL.md": "# Not A Name\n\nFirst\nparagraph.\n\nSecond.",
    "skills/d/SKILL.md": "---\nname: Trip Planner (für dich)\n---",
    "skills/旅行/SKILL.md": "---\nname: '?'\n---",
    "skills/stray.txt": "",
    "../skills/c/SKILL.md": "Shadowed.",
    "../skills/e/SKILL.md": "Shared.",
  };

  it("come from the workspace before the home, under any name", () => {
    expect(
      setUp(files)
        .skills()
        .map(({ name, description, source }) => [name, description, source]),
    ).toEqual([
      ["json", "From JSON.", "workspace"],
      ["loose", "Use when: ever", "workspace"],
      ["c", "First paragraph.", "workspace"],
      ["Trip-Planner-für-dich", "", "workspace"],
      ["旅行", "", "workspace"],
      ["e", "Shared.", "global"],
    ]);
  });

  it("are limited by the turn profile, even when asked for", () => {
    const { skills, prompt } = setUp(files, {
      turn_profile: { enabled: true, skills: { mode: "custom", allow: ["E"] } },
    });
    expect(skills().map(({ name }) => name)).toEqual(["e"]);
    expect(prompt({ activeSkills: ["c"] })).not.toContain("paragraph");
  });
});
