import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { isListening } from "../../services/cli/brokers/broker.ts";
import { lastText } from "../support/chat.ts";
import { heldCommand } from "../support/commands.ts";
import { Telegram } from "../support/platforms/telegram.ts";
import { cleanEnv, KrillProcess, runKrill } from "../support/processes.ts";
import { callsTool, callsTools, fails, says, scriptedModel } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

function freshHome() {
  const home = mkdtempSync(join(tmpdir(), "krill-"));
  onTestFinished(() => rmSync(home, { recursive: true, force: true, maxRetries: 5 }));
  return { ...cleanEnv(), KRILL_HOME: home, KRILL_HTTP_PORT: "0" };
}

describe("krill up", () => {
  it("with no model answers through a real tool call from the demo model, and says that it is one", async () => {
    const { code, stdout, stderr } = await runKrill(["up", "--ask", "list the files"], freshHome());
    expect([code, stdout]).toEqual([0, "[demo model] The tool returned:\nFILE: welcome.txt\n"]);
    expect(stderr).toMatch(/No model is configured[\s\S]*→ list_dir/);
  });

  it("serves from the endpoint in the three variables, restarts a service that dies, and takes its brokers with it", async () => {
    const model = await scriptedModel([says("From the endpoint."), fails(401, "no")]);
    onTestFinished(() => model.close());
    const env = { ...freshHome(), OPENAI_API_KEY: "sk-from-env", OPENAI_BASE_URL: model.url, KRILL_MODEL: "my-model" };
    const up = new KrillProcess(["up"], env);
    onTestFinished(async () => void (await up.kill()));
    await until("Krill to be up", () => up.stderr.includes("Krill is up"));
    const { urls } = JSON.parse(readFileSync(join(env.KRILL_HOME, "brokers/running.json"), "utf8"));
    const ports = Object.values<string>(urls).map((url) => Number(new URL(url).port));
    process.kill(up.logs.find(({ name }) => name === "turn-worker").pid, "SIGKILL");

    expect(await runKrill(["send", "hi"], env)).toMatchObject({ code: 0, stdout: "From the endpoint.\n" });
    expect([model.requests[0].model, model.requests[0].headers.authorization]).toEqual([
      "my-model",
      "Bearer sk-from-env",
    ]);
    // A configured model that fails is reported. The demo never stands in for it.
    expect(await runKrill(["up", "--ask", "hi"], env)).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringContaining("OPENAI_API_KEY"),
    });

    expect(await up.stop()).toBe(0);
    expect(await Promise.all(ports.map(isListening))).toEqual([false, false]);
  });

  it("answers in Telegram given a token alone, and warns of the workspace whatever the log level", async () => {
    const telegram = new Telegram();
    await telegram.open();
    onTestFinished(() => telegram.close());
    const env = {
      ...freshHome(),
      KRILL_LOG_LEVEL: "fatal",
      KRILL_CHANNELS_TELEGRAM_TOKEN: telegram.settings.token,
      KRILL_CHANNELS_TELEGRAM_BASE_URL: telegram.settings.base_url,
    };
    mkdirSync(join(env.KRILL_HOME, "workspace"), { recursive: true });
    writeFileSync(join(env.KRILL_HOME, "workspace/AGENT.md"), "---\ndescription: Does: things\n---\n");
    const up = new KrillProcess(["up"], env);
    onTestFinished(async () => void (await up.kill()));
    telegram.write("5", { from: "5", text: "hello" });

    await until("the answer", () => telegram.posts.some(({ text }) => text.includes("demo model")));
    expect(up.stderr).toMatch(/warning: channel_list.telegram lets anybody[\s\S]*warning: front matter.*AGENT\.md/);
    expect(await up.stop()).toBe(0);
  });

  it("names the install command when it finds no broker", async () => {
    const { code, stderr } = await runKrill(["up"], { ...freshHome(), KRILL_BROKERS: "none" });
    expect([code, stderr]).toEqual([1, expect.stringMatching(/Install them with:\n {2}\S+.* install /)]);
  });
});

it.each([
  ['{"agents": {"defaults": {"max_tokens": "many"}}}', /agents\.defaults\.max_tokens/],
  ['{\n  "version": 3\n  "agents": {}\n}', /config\.json:3:3/],
])("a service with the config %j exits at once and says where the fault is", async (config, where) => {
  const env = freshHome();
  writeFileSync(join(env.KRILL_HOME, "config.json"), config);
  const { code, logs } = await runKrill(["ingress"], env);
  expect([code, logs]).toEqual([
    1,
    [expect.objectContaining({ code: "invalid_config", msg: expect.stringMatching(where) })],
  ]);
});

it("a mistyped command suggests the right one", async () => {
  expect(await runKrill(["turnworker"], freshHome())).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("turn-worker?"),
  });
});

describe("krill chat", () => {
  const stack = sharedStack({ services: { subturn: 0 }, config: { krill: { approval: { tools: ["write_file"] } } } });
  function open(script) {
    const chat = stack.chat(script, { channel: "cli" });
    const terminal = new KrillProcess(["chat", "--chat", chat.id], stack.env);
    onTestFinished(async () => void (await terminal.kill()));
    const shows = (text) => until(`the chat to show ${text}`, () => terminal.stdout.includes(text));
    return { chat, terminal, shows, type: (line) => terminal.child.stdin?.write(`${line}\n`) };
  }

  it("sends a paste of many lines as one message, once Enter is pressed", async () => {
    const chat = stack.chat([says("One."), says("Two.")], { channel: "cli" });
    const inTerminal = ["sh", "-c", 'exec script -qec "$*" /dev/null', "sh"];
    const terminal = new KrillProcess(
      ["chat", "--chat", chat.id],
      { ...stack.env, TERM: "xterm" },
      undefined,
      inTerminal,
    );
    onTestFinished(async () => void (await terminal.kill()));
    const paste = (text) => terminal.child.stdin?.write(`\u001b[200~${text}\u001b[201~`);
    await until("the chat to ask for marked pastes", () => terminal.stdout.includes("\u001b[?2004h"));

    paste("a mistake\rof two lines");
    terminal.child.stdin?.write("\u0003Mend ");
    paste("this:\r\n\r\n\tif (a)\r  b();\n");
    terminal.child.stdin?.write("please\r");
    await until("the first answer", () => chat.finals.length);
    terminal.child.stdin?.write("Thanks\r");
    await until("the second answer", () => chat.finals.length === 2);

    expect(chat.requests.map(lastText)).toEqual(["Mend this:\n\n\tif (a)\n  b();\nplease", "Thanks"]);
    terminal.child.stdin?.write("\u0004");
    expect(await terminal.exited).toBe(0);
    expect(terminal.stdout).toContain("\u001b[?2004l");
  });

  it("shows tool activity, steers with what is typed meanwhile, and prints the streamed answer once", async () => {
    const command = heldCommand(stack);
    const { chat, terminal, shows, type } = open([
      callsTools(command.call, ["list_dir", { path: "." }]),
      (request) => says(`You said \u001b[2J${lastText(request)}`),
    ]);
    type("go");
    await shows("→ exec");
    type("stop that");
    await chat.event("interrupt.received");
    command.release();
    terminal.child.stdin?.end();

    expect(await terminal.exited).toBe(0);
    expect(terminal.stdout).toMatch(/list_dir skipped.*\nYou said \[2Jstop that\n$/);
    expect(chat.requests[1].stream).toBe(true);
  });

  it("asks yes or no for a call that needs approval", async () => {
    const { shows, type } = open([callsTool("write_file", { path: "ok.txt", content: "x" }), says("Written.")]);
    type("go");
    await shows("Answer yes or no.");
    type("Yes");
    await shows("Written.");
    expect(stack.read("workspace/ok.txt")).toBe("x");
  });
});
