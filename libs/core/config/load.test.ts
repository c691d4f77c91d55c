import { createCipheriv, createHash, createHmac, hkdfSync, randomBytes } from "node:crypto";
import { mkdtempSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, it, onTestFinished } from "vitest";
import { createRedactor, loadConfig, parseSettings, resolveAgent, resolveHome, resolveModels } from "./index.ts";
import { configJsonSchema } from "./schema.ts";

function homeWith(files) {
  const home = realpathSync(mkdtempSync(join(tmpdir(), "krill-config-")));
  onTestFinished(() => rmSync(home, { recursive: true }));
  for (const [name, content] of Object.entries(files)) {
    const isRaw = typeof content === "string" || Buffer.isBuffer(content);
    writeFileSync(join(home, name), isRaw ? content : JSON.stringify(content, null, 2));
  }
  return home;
}

const load = (files, env = {}) => loadConfig({ KRILL_HOME: homeWith(files), ...env });
const parse = (raw, env = {}) => parseSettings(raw, { home: "/home/krill", env: { HOME: "/home/me", ...env } });
const withDefaults = (defaults) => ({ agents: { defaults } });
const keysOf = ({ config }, primary) => resolveModels(config, { primary, fallbacks: [] }).map(({ apiKey }) => apiKey);

describe("reading the file", () => {
  it("uses the defaults when no file was named and none is there", async () => {
    const { config, home, path, warnings } = await load({});
    expect({ path, warnings }).toEqual({ path: undefined, warnings: [] });
    expect(config.agents.defaults).toMatchObject({
      workspace: join(home, "workspace"),
      steering_mode: "one-at-a-time",
      subturn: { max_depth: 3 },
    });
    expect(config.gateway.log_level).toBe("info");
  });

  it("refuses to go on without a file that was named", async () => {
    await expect(load({}, { PICOCLAW_CONFIG: "/nowhere/config.json" })).rejects.toThrow(
      /does not exist.*PICOCLAW_CONFIG/,
    );
  });

  it("finds the home by Krill's variable, then PicoClaw's, then in the user's folder", () => {
    expect(resolveHome({ KRILL_HOME: "/a", PICOCLAW_HOME: "/b" })).toBe("/a");
    expect(resolveHome({ KRILL_HOME: "", PICOCLAW_HOME: "~/b", HOME: "/me" })).toBe("/me/b");
    expect(resolveHome({ HOME: "/me" })).toBe("/me/.krill");
  });

  const text = '{\r\n // a comment\r\n "agents": {"list": [{"name": "Zoë",},],},\r\n}\r\n';
  it.each([
    ["UTF-8 with a mark", Buffer.from(`\uFEFF${text}`)],
    ["UTF-16LE", Buffer.from(`\uFEFF${text}`, "utf16le")],
    ["UTF-16BE without a mark", Buffer.from(text, "utf16le").swap16()],
  ])("reads %s, with CRLF, comments and trailing commas", async (_, bytes) => {
    expect((await load({ "config.json": bytes })).config.agents.list[0]?.name).toBe("Zoë");
  });

  it.each([
    ['{\n  "version": 3\n  "agents": {}\n}', /config\.json:3:3: comma expected/],
    [
      '{"agents": {\n "defaults": {"max_tokens": "many"}}}',
      /config\.json:2:15: agents\.defaults\.max_tokens: .*number/,
    ],
    ['{"tools": {"allow_read_paths": ["(?=x)"]}}', /tools\.allow_read_paths\[0\]: .*RE2/],
    ['{"a": "C:\\dir"}', /:1:7: .*backslash/],
    ['{"version": 4}', /:1:2: version 4 is newer/],
    ["[]", /must be a JSON object/],
    [" \n", /is empty/],
    [Buffer.from('{\n"a": "é"}', "latin1"), /:2:7: this is not UTF-8/],
  ])("says where %j is wrong", async (content, message) => {
    await expect(load({ "config.json": content })).rejects.toThrow(message);
  });

  it("warns of misspelt and repeated keys, and passes over comments", async () => {
    const content =
      '{"_comment": 1, "version": 2, "version": 3,\n"model_list": [{"modle": "x"}], "gateway": {"port": 1}}';
    expect((await load({ "config.json": content })).warnings).toEqual([
      expect.stringMatching(/:1:31: version is set twice/),
      expect.stringMatching(/:2:17: unknown key model_list\[0\]\.modle .* "model"/),
    ]);
  });

  it("loads the example without a warning", async () => {
    const example = fileURLToPath(new URL("../../../config.example.json", import.meta.url));
    const { config, warnings } = await load({ "config.json": readFileSync(example) });
    expect(warnings).toEqual([]);
    expect(config.model_list[0].context_window).toBe(32_768);
  });

  it("ships a JSON Schema that matches the loader (update with `vitest -u`)", async () => {
    await expect(`${JSON.stringify(configJsonSchema(), null, 2)}\n`).toMatchFileSnapshot("../../../config.schema.json");
  });
});

describe("values", () => {
  it("gives zero and null the meaning that PicoClaw does", () => {
    const zeros = { max_tokens: 0, max_tool_iterations: 0, max_parallel_turns: -1, max_llm_retries: 0, temperature: 0 };
    const { config, warnings } = parse({
      ...withDefaults({ ...zeros, steering_mode: "", model_fallbacks: null }),
      tools: { exec: { timeout_seconds: 0, custom_deny_patterns: null }, mcp: null },
    });
    expect(config.agents.defaults).toMatchObject({
      max_tokens: 8192,
      max_tool_iterations: 20,
      max_parallel_turns: 1,
      max_llm_retries: 2,
      temperature: 0,
      model_fallbacks: [],
    });
    expect(config.tools.exec.timeout_seconds).toBe(0);
    expect(warnings).toEqual([]);
  });

  it("lowers an output limit that fills the whole window, and says so", () => {
    const { config, warnings } = parse(withDefaults({ context_window: 8000, max_tokens: 32_768 }));
    expect(config.agents.defaults.max_tokens).toBe(2000);
    expect(warnings).toEqual([expect.stringContaining("leaves no room")]);
  });

  it("expands ~ and makes paths absolute", () => {
    const { config } = parse({
      agents: { defaults: { workspace: "~/work/ws" }, list: [{ id: "main" }, { id: "Help Desk" }] },
      hooks: { builtins: { a: { module: "a.ts" } }, processes: { b: { command: ["~/bin/hook", "~/b.py", "a~"] } } },
      tools: { mcp: { servers: { c: { command: "~/c", env_file: ".env" } } } },
      krill: { tool_modules: ["tools/d.js"] },
    });
    expect(resolveAgent(config, "main").archiveDir).toBe("/home/me/work/ws/sessions");
    expect(resolveAgent(config, "help-desk").workspace).toBe("/home/me/work/workspace-help-desk");
    expect(config.hooks.builtins.a?.module).toBe("/home/krill/a.ts");
    expect(config.hooks.processes.b?.command).toEqual(["/home/me/bin/hook", "/home/me/b.py", "a~"]);
    expect(config.tools.mcp.servers.c).toMatchObject({
      type: "stdio",
      command: "/home/me/c",
      env_file: "/home/me/work/ws/.env",
    });
    expect(config.krill.tool_modules).toEqual(["/home/krill/tools/d.js"]);
  });

  it("ignores the modes of a turn profile that is off", () => {
    const mode = (enabled) =>
      parse(withDefaults({ turn_profile: { enabled, tools: { mode: "off" } } })).config.agents.defaults.turn_profile
        .tools.mode;
    expect([mode(false), mode(true)]).toEqual(["default", "off"]);
  });

  it("warns of what the user switched on and Krill does not serve, but not of saved defaults", () => {
    const saved = {
      cron: { enabled: true },
      web: { enabled: true, sogou: { enabled: true } },
      i2c: { enabled: false },
    };
    expect(parse({ tools: saved, heartbeat: { enabled: true } }).warnings).toEqual([]);
    const { warnings } = parse({
      ...withDefaults({ context_manager: "seahorse" }),
      tools: { web: { brave: { enabled: true } }, i2c: { enabled: true } },
    });
    expect(warnings).toEqual(["brave", "i2c", "seahorse"].map((name) => expect.stringContaining(name)));
  });
});

describe("the environment", () => {
  it("overrides the file, and Krill's name wins over PicoClaw's", () => {
    const { config } = parse(withDefaults({ max_tokens: 1 }), {
      PICOCLAW_AGENTS_DEFAULTS_MAX_TOKENS: "2",
      KRILL_AGENTS_DEFAULTS_MAX_TOKENS: "3",
      PICOCLAW_TOOLS_EXEC_ENABLED: "false",
      PICOCLAW_TOOLS_ALLOW_READ_PATHS: "^/a, ^/b",
      PICOCLAW_MEDIA_CLEANUP_MAX_AGE: "7",
      PICOCLAW_LOG_LEVEL: "DEBUG",
      KRILL_APPROVAL_TOOLS: "exec",
      KRILL_ARCHIVE_DIR: "/archive",
      PICOCLAW_HOOKS_ENABLED: "false",
    });
    expect(config).toMatchObject({
      agents: { defaults: { max_tokens: 3 } },
      tools: { exec: { enabled: false }, allow_read_paths: ["^/a", "^/b"], media_cleanup: { max_age_minutes: 7 } },
      gateway: { log_level: "debug" },
      krill: { approval: { tools: ["exec"] }, archive_dir: "/archive" },
      hooks: { enabled: true },
    });
  });

  it.each(["KRILL_TOOLS_EXEC_ENABLED", "KRILL_AGENTS_DEFAULTS_MAX_TOKENS", "KRILL_LOG_LEVEL"])(
    "names %s when its value is wrong",
    (variable) => {
      expect(() => parse({}, { [variable]: "perhaps" })).toThrow(variable);
    },
  );
});

describe("older versions", () => {
  it("makes models of version 0's providers", () => {
    const { config, warnings } = parse({
      ...withDefaults({ provider: "moonshot", model: "k2" }),
      providers: { openai: { api_key: "" }, groq: { api_key: "g-key" }, kimi: { api_key: "k-key" } },
    });
    expect(config.model_list.map(({ model_name }) => model_name)).toEqual(["groq", "kimi"]);
    expect(resolveModels(config, resolveAgent(config, "main").model)).toMatchObject([
      { model: "k2", apiKey: "k-key", apiBase: "https://api.moonshot.cn/v1" },
    ]);
    expect(warnings).toEqual([]);
  });

  it("keeps a gateway's key away from the vendor that its model id names", () => {
    const { config } = parse({
      ...withDefaults({ model: "anthropic/opus" }),
      providers: { openrouter: { api_key: "r-key" } },
    });
    expect(resolveModels(config, resolveAgent(config, "main").model)).toMatchObject([
      { model: "anthropic/opus", apiBase: "https://openrouter.ai/api/v1" },
    ]);
  });

  it("turns bindings into rules, the most specific first", () => {
    const bindings = [
      { agent_id: "any", match: { channel: "slack", account_id: "*" } },
      { agent_id: "team", match: { channel: "slack", team_id: "T1" } },
      { agent_id: "dropped", match: {} },
      { agent_id: "peer", match: { channel: "slack", account_id: "work", peer: { kind: "group", id: 7 } } },
    ];
    expect(parse({ bindings }).config.agents.dispatch.rules.map(({ name, when }) => [name, when])).toEqual([
      ["legacy-binding-4", { channel: "slack", account: "work", chat: "group:7" }],
      ["legacy-binding-2", { channel: "slack", space: "team:T1" }],
      ["legacy-binding-1", { channel: "slack" }],
    ]);
  });
});

describe("a PicoClaw home's", () => {
  const telegram = { enabled: true, allow_from: 7, token: "in-the-file" };

  it("channels load from either version, with the tokens of .security.yml and then of the environment", async () => {
    const files = {
      "config.json": { channels: { telegram: { ...telegram, mention_only: true }, discord: { enabled: false } } },
      ".security.yml": "channels:\n  telegram: {token: file://token}\n",
      token: "from-a-file\n",
    };
    const { channels, warnings } = await load(files);
    expect(warnings).toEqual([]);
    expect(channels).toMatchObject([
      {
        name: "telegram",
        allow_from: ["7"],
        group_trigger: { mention_only: true },
        settings: { token: "from-a-file" },
      },
    ]);

    const env = { KRILL_CHANNELS_TELEGRAM_TOKEN: "1:variable", KRILL_CHANNELS_TELEGRAM_ALLOW_FROM: "@a, 2" };
    const fromEnv = await load({}, env);
    expect(fromEnv.channels).toMatchObject([{ allow_from: ["@a", "2"], settings: { token: "1:variable" } }]);
    expect(fromEnv.secrets).toEqual(["1:variable"]);
  });

  it.each([
    [{ channel_list: { matrix: { enabled: true } } }, "", /matrix is enabled, but the bridge serves only/],
    [{ channel_list: { slack: { enabled: true, settings: { bot_token: "b" } } } }, "", /slack .* has no app_token/],
    [{ channel_list: { telegram: { ...telegram, allow_from: [] } } }, "", /lets anybody/],
    [{ channel_list: { discord: { ...telegram, allow_from: [2 ** 60] } } }, "", /not served: allow_from/],
    [{ evolution: { enabled: true }, gateway: { log_level: "Warning" } }, "", /evolution.enabled is set/],
    [{ model_list: [{ model_name: "m", model: "openai/a", thinking_level: "minimal" }] }, "", /"minimal" is ignored/],
    [{ model_list: [{ model_name: "m", provider: "groq", model: "groq/a" }] }, "", /sent as "groq\/a"/],
    [{}, "skills:\n  clawhub: {auth_token: top-secret}", /skill registry has a token/],
    [{}, "model_list:\n  m:0: {apikeys: [top-secret]}", /model_list.m:0.apikeys is ignored.*"api_keys"/],
    [{}, "model_list:\n  M: {api_keys: [top-secret]}\n  unused: {}", /model_list.M is ignored.*"m"/],
    [{}, "model_list:\n  m:\n    api_keys\u00a0: [top-secret]", /api_keys<a no-break space> is ignored/],
    [{}, "model_list:\n  m:\n    api_key:\u00a0top-secret", /model_list.m must have keys/],
    [{}, "channel_list:\n  telegram: {settings: {tokn: top-secret}}", /settings.tokn is ignored/],
  ])("loss gets one warning: %j %j", async (config, security, expected) => {
    const model_list = [{ model_name: "m", model: "openai/a" }];
    const { warnings } = await load({ "config.json": { model_list, ...config }, ".security.yml": security });
    expect(warnings.filter((warning) => !/has no (API )?key/.test(warning))).toEqual([expect.stringMatching(expected)]);
    expect(warnings.join()).not.toContain("top-secret");
  });
});

describe("secrets", () => {
  const model = (fields) => ({ model_name: "m", model: "openai/gpt", ...fields });

  it("takes keys from .security.yml, by position or by name", async () => {
    const settings = await load({
      "config.json": { model_list: [model({ api_keys: ["old-key"] }), model({ api_keys: "[NOT_HERE]" })] },
      ".security.yml":
        "model_list:\n  m:0:\n    api_keys: [007123]\n  m:\n    api_keys:\n      - by-name\n      - '[NOT_HERE]'\nchannel_list:\n  telegram:\n    settings: {token: bot-token}\nweb: null\n",
    });
    expect(keysOf(settings, "m")).toEqual(["007123", "by-name"]);
    expect(settings.secrets.toSorted()).toEqual(["007123", "bot-token", "by-name"]);
    expect(settings.secretFiles).toEqual(["config.json", ".security.yml"].map((name) => join(settings.home, name)));
  });

  it("says where .security.yml is broken without quoting it", async () => {
    const error = await load({ ".security.yml": "model_list:\n  m: [top-secret\nweb: 1" }).catch((caught) => caught);
    expect(error.message).toMatch(/\.security\.yml:3:1/);
    expect(error.message).not.toContain("top-secret");
  });

  it("reads file:// keys from the config's folder only", async () => {
    const outside = join(homeWith({ key: "outside-key" }), "key");
    const home = homeWith({
      key: "\uFEFF inside-key\r\n",
      "config.json": {
        model_list: [model({ api_key: "file://key" }), model({ model_name: "n", api_key: "file://link" })],
      },
    });
    symlinkSync(outside, join(home, "link"));
    const settings = await loadConfig({ KRILL_HOME: home });
    expect(keysOf(settings, "m")).toEqual(["inside-key"]);
    expect(settings.secretFiles).toContain(join(home, "key"));
    expect(() => keysOf(settings, "n")).toThrow(/file:\/\/link is outside/);
  });

  it("decrypts enc:// keys, and names the remedy when it cannot", async () => {
    const [salt, nonce] = [randomBytes(16), randomBytes(12)];
    const material = createHmac("sha256", createHash("sha256").update("ssh key").digest())
      .update("open sesame")
      .digest();
    const cipher = createCipheriv(
      "aes-256-gcm",
      Buffer.from(hkdfSync("sha256", material, salt, "picoclaw-credential-v1", 32)),
      nonce,
    );
    const sealed = Buffer.concat([salt, nonce, cipher.update("sealed-key"), cipher.final(), cipher.getAuthTag()]);
    const files = { "config.json": { model_list: [model({ api_keys: [`enc://${sealed.toString("base64")}`] })] } };
    const env = { PICOCLAW_SSH_KEY_PATH: join(homeWith({ id: "ssh key" }), "id") };

    const settings = await load(files, { ...env, PICOCLAW_KEY_PASSPHRASE: "open sesame" });
    expect(keysOf(settings, "m")).toEqual(["sealed-key"]);
    expect(settings.secrets).toEqual(expect.arrayContaining(["sealed-key", "open sesame"]));
    expect((await load(files, { ...env, KRILL_KEY_PASSPHRASE: "wrong" })).warnings[0]).toContain("does not decrypt");
  });

  it("collects the secrets of servers, hooks and brokers, and nothing harmless", () => {
    const server = {
      headers: { "X-Id": "Bearer header-1", Accept: "application/json" },
      env: { API_TOKEN: "env-1", MODE: "fast" },
    };
    const { secrets } = parse(
      {
        tools: { mcp: { servers: { server } } },
        hooks: { processes: { h: { env: { DB_PASSWORD: "env-2", KEY: "abc" } } } },
      },
      { KRILL_REDIS_URL: "redis://:p%40ss@host", KRILL_NATS_URL: "nats://nats-token@host", KRILL_API_TOKEN: "api-1" },
    );
    expect(new Set(secrets)).toEqual(
      new Set(["Bearer header-1", "header-1", "env-1", "env-2", "p%40ss", "p@ss", "nats-token", "api-1"]),
    );
  });

  it("redacts whole secrets, plain or escaped", () => {
    const redact = createRedactor(["abcd", "abcd-long", 'q"u.o']);
    expect(redact(`abcd-long abcd ${JSON.stringify('q"u.o')} q"uxo`)).toBe('[FILTERED] [FILTERED] "[FILTERED]" q"uxo');
  });
});
