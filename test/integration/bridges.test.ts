// One set of scenarios for every bridge. One `krill bridge` process serves all three platforms.
import TelegramServer from "telegram-test-api";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { sha256 } from "#core/protocol";
import { lastText } from "../support/chat.ts";
import { Discord } from "../support/platforms/discord.ts";
import { Slack } from "../support/platforms/slack.ts";
import type { StandIn } from "../support/platforms/stand-in.ts";
import { Telegram } from "../support/platforms/telegram.ts";
import { freePort } from "../support/ports.ts";
import { callsTool, type Script, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const [ASKER, COLLEAGUE, STRANGER] = ["11", "22", "33"];
const [telegram, slack, discord] = [new Telegram(), new Slack(), new Discord()];
const platforms: StandIn[] = [telegram, slack, discord];
const emulator = new TelegramServer({ host: "127.0.0.1", port: await freePort() });
await Promise.all([...platforms.map((platform) => platform.open()), emulator.start()]);

const echo = (request) => says(`echo ${lastText(request)}`);
const stack = sharedStack({
  services: { subturn: 0, bridge: 1 },
  files: { "workspace/report.txt": "the report" },
  model: (request: any) => (request.file ? says(`heard ${request.file.bytes}`) : echo(request)),
  config: (stack) => ({
    model_list: ["scripted", "ears"].map((name) => stack.modelEntry(name)),
    voice: { model_name: "ears" },
    krill: { approval: { tools: ["write_file"] } },
    channel_list: {
      ...Object.fromEntries(
        platforms.map(({ name, settings }) => [
          name,
          {
            enabled: true,
            allow_from: [Number(ASKER), `${name}:${COLLEAGUE}`],
            group_trigger: { prefixes: ["!k"] },
            settings,
          },
        ]),
      ),
      emulated: { enabled: true, type: "telegram", settings: { token: "1:a", base_url: emulator.config.apiURL } },
    },
  }),
});
const allConnected = () => until("the connections", () => platforms.every(({ connections }) => connections === 1));
beforeAll(allConnected);
afterAll(() => Promise.all([...platforms.map((platform) => platform.close()), emulator.stop()]));

async function open(platform: StandIn, kind: "direct" | "group", script: Script = echo) {
  const id = await platform.newChat(kind);
  const posts = () => platform.postsIn(id);
  return {
    id,
    posts,
    chat: stack.chat(script, { id, channel: platform.name }),
    texts: () => posts().map(({ text }) => text),
    write: (text: string, more = {}) => platform.write(id, { from: ASKER, text, ...more }),
    shown: (text: string) =>
      until(`"${text}" on ${platform.name}`, () => posts().find((post) => post.text.includes(text))),
  };
}

describe.concurrent.each(platforms)("the $name bridge", (platform) => {
  it("shows that it is busy, answers those who are allowed, and drops the others", async () => {
    const hold = gate();
    const { id, chat, write, shown, texts } = await open(platform, "direct", [
      () => hold.pass().then(() => says("Hi")),
    ]);
    write("let me in", { from: STRANGER });
    write("hello");
    await until("a busy sign", () => platform.busy.has(id));
    hold.open();
    await shown("Hi");
    expect(texts()).toEqual(["Hi"]);
    expect(chat.requests.map(lastText)).toEqual(["hello"]);
  });

  it("answers a group once for a mention or a prefix, in PicoClaw's session and in the thread", async () => {
    const { id, chat, write, shown, texts } = await open(platform, "group");
    write("just talk");
    write("one", { mention: true });
    await shown("echo one");
    // A thread of Discord is a channel.
    const thread = platform === discord ? undefined : "77";
    write("!k two", { from: COLLEAGUE, thread });
    expect((await shown("echo two")).thread).toBe(thread);
    expect(texts()).toEqual(["echo one", "echo two"]);

    const address = { channel: platform.name, chat_id: id, sender_id: ASKER, ...platform.groupAddress };
    expect(chat.finals[0].session_key).toBe((await stack.control("route", address)).session_key);
    expect(chat.events.map(({ scope }) => scope.sender_id)).toEqual(expect.arrayContaining([ASKER, COLLEAGUE]));
  });

  it("formats an answer, and makes no mention or markup of its text", async () => {
    const answer = "**Hi** <!channel> @everyone <b>x</b> & [you](tg://user?id=1) [docs](https://example.com/a)";
    const { write, shown } = await open(platform, "direct", [says(answer)]);
    write("go");
    const expected = {
      telegram:
        '<b>Hi</b> &lt;!channel&gt; @everyone &lt;b&gt;x&lt;/b&gt; &amp; [you](tg://user?id=1) <a href="https://example.com/a">docs</a>',
      slack:
        "*Hi* &lt;!channel&gt; @everyone &lt;b&gt;x&lt;/b&gt; &amp; [you](tg://user?id=1) <https://example.com/a|docs>",
      discord:
        "**Hi** \\<!channel\\> @\u200beveryone \\<b\\>x\\</b\\> & \\[you\\](tg://user?id=1) [docs](https://example.com/a)",
    };
    expect((await shown("Hi")).text).toBe(expected[platform.name]);
  });

  it("splits a long answer in order, and waits out a rate limit", async () => {
    const lines = Array.from({ length: platform === slack ? 4000 : 450 }, (_, index) => `line ${index} 🦐`);
    const reply = () => platform.limited.add(id) && says(`\`\`\`js\n${lines.join("\n")}\n\`\`\`\nThe end`);
    const { id, write, shown, texts } = await open(platform, "direct", [reply]);
    write("go");
    await shown("The end");
    expect(texts().length).toBeGreaterThan(1);
    expect(
      texts()
        .join("\n")
        .match(/line \d+ 🦐/gu),
    ).toEqual(lines);
    for (const text of texts()) expect(text).toMatch(/^(```|<pre>)/);
    expect(platform.limited.has(id)).toBe(false);
  });

  it("carries files both ways", async () => {
    const script = [callsTool("send_file", { path: "report.txt" }), says("Sent")];
    const { chat, write, posts } = await open(platform, "direct", script);
    write("see this", { file: { name: "my notes.txt", type: "text/plain", read: () => "the notes" } });
    expect(await until("the file", () => posts().find(({ file }) => file)?.file)).toBe("report.txt: the report");
    const { history } = await stack.control("session", { session_key: (await chat.shown(() => true)).session_key });
    const file = await stack.control("media", { ref: history[0].media[0] });
    expect([file.filename, atob(file.data)]).toEqual(["my notes.txt", "the notes"]);
  });

  it("has a voice message transcribed", async () => {
    const { write, shown } = await open(platform, "direct");
    const voice = { name: "voice.ogg", type: "audio/ogg", read: () => "good morning" };
    write("", { file: voice });
    expect((await shown("echo")).text).toContain("voice: heard good morning");
  });

  it("lets only the one who asked press an approval's buttons, and only once", async () => {
    const script = [callsTool("write_file", { path: `${platform.name}.txt`, content: "b" }), says("Written")];
    const { write, shown } = await open(platform, "group", script);
    write("!k write");
    const post = await shown(`${platform.name}.txt`);
    const asShown = { ...post };
    const press = async (label: string, from: string) => {
      const before = platform.notices.length;
      platform.press(asShown, label, from);
      return until("a notice", () => platform.notices[before]);
    };
    expect(await press("Deny", STRANGER)).toBe("That is not yours to decide.");
    expect(await press("Deny", COLLEAGUE)).toBe("That is not yours to decide.");
    expect(await press("Approve", ASKER)).toBe("Approved.");
    await shown("Written");
    expect(stack.read(`workspace/${platform.name}.txt`)).toBe("b");
    expect(await press("Deny", ASKER)).toBe("That is no longer waiting.");
    await until("the buttons to go", () => !post.buttons);
  });

  it("gives up a post that the platform refuses, and goes on", async () => {
    const { id, write, shown, texts } = await open(platform, "direct");
    platform.blocked.add(id);
    write("one");
    const { logs } = stack.running("bridge")[0] as any;
    await until("the refusal", () => logs.some(({ channel, msg }) => channel === platform.name && /refused/.test(msg)));
    platform.blocked.delete(id);
    write("two");
    await shown("echo two");
    expect(texts()).toEqual(["echo two"]);
  });
});

it("a second Telegram bot has a channel of its own, and answers on the emulator", async () => {
  const person = emulator.getClient("1:a");
  await person.sendMessage(person.makeMessage("hello"));
  await until("the answer", () => emulator.storage.botMessages.some(({ message }) => message.text === "echo hello"));
  expect(stack.outbound.filter(({ channel }) => channel === "emulated")).toHaveLength(1);
});

it("a Telegram album is one message, and a reply has its quote", async () => {
  const { id, chat, shown } = await open(telegram, "direct", [says("Seen")]);
  const reply_to_message = { message_id: 5, from: { username: "earlier" }, text: "send both" };
  for (const [name, text] of [
    ["a.txt", "here"],
    ["b.txt", ""],
  ] as const) {
    const file = { name, type: "text/plain", read: () => name };
    telegram.write(id, { from: ASKER, text, file }, { media_group_id: "g", reply_to_message });
  }
  await shown("Seen");
  expect(chat.requests.map(lastText)).toEqual([
    expect.stringMatching(/^\[quoted message from earlier\]: send both\n\nhere[\s\S]*a\.txt[\s\S]*b\.txt/),
  ]);
});

it("Slack's bridge connects again when Slack ends the connection", async () => {
  const { write, shown } = await open(slack, "direct");
  const connects = () =>
    stack.running("bridge")[0]?.logs.filter((line) => line.channel === "slack" && line.msg === "connected");
  slack.refresh();
  await until("a new connection", () => connects()?.length === 2 && slack.connections === 1);
  write("still there?");
  expect((await shown("echo")).text).toBe("echo still there?");
});

it("after a kill, the other replica posts the answers, takes the presses and gets what NATS did not have", async () => {
  const [first] = stack.running("bridge");
  const second = await stack.start("bridge");
  const cases = await Promise.all(
    platforms.map(async (platform) => {
      const [model, download] = [gate(), gate()];
      const asked = await open(platform, "direct", [() => model.pass().then(() => says("The answer"))]);
      const approving = await open(platform, "direct", [
        callsTool("write_file", { path: "c", content: "" }),
        says("Not done"),
      ]);
      asked.write("question");
      approving.write("write");
      const [request] = await Promise.all([approving.shown("write"), model.reached]);
      // Discord has no acknowledgements, and sends nothing twice.
      const unsent = platform === discord ? undefined : await open(platform, "direct", [says("Got it")]);
      unsent?.write("file", {
        file: { name: "a.txt", type: "text/plain", read: () => download.pass().then(() => "a") },
      });
      if (unsent) await download.reached;
      return { platform, asked, approving, request, unsent, model, download };
    }),
  );
  expect(second.logs.filter(({ msg }) => msg === "connected")).toEqual([]);

  await first?.kill();
  for (const { model, download } of cases) for (const held of [model, download]) held.open();
  await until("the takeover", () => second.logs.filter(({ msg }) => msg === "connected").length === 4);
  await Promise.all(
    cases.map(async ({ platform, asked, approving, request, unsent }) => {
      platform.press(request, "Deny", ASKER);
      await Promise.all([asked.shown("The answer"), approving.shown("Not done"), unsent?.shown("Got it")]);
      expect(asked.texts().filter((text) => text === "The answer")).toHaveLength(1);
      expect(asked.chat.requests).toHaveLength(1);
      expect(approving.chat.toolResults).toEqual([expect.stringContaining("denied by a person")]);
    }),
  );
  const lease = `krill:lease:channel:slack:${sha256("bridge")}`;
  expect(await stack.redis.exists(lease)).toBe(1);
  expect(await second.stop()).toBe(0);
  expect(await stack.redis.exists(lease)).toBe(0);
});

it("a wrong token is named in the log and by /readyz, and stops no other channel", async () => {
  const env = {
    KRILL_CHANNELS_TELEGRAM_TOKEN: "1:wrong-token",
    KRILL_CHANNELS_SLACK_APP_TOKEN: "xapp-wrong-token",
    KRILL_CHANNELS_DISCORD_TOKEN: "wrong-token",
  };
  const bridge = await stack.start("bridge", { env });
  await Promise.all(platforms.map(({ name }) => bridge.logged(new RegExp(`^${name} is not connected.*tokens`))));
  expect(await bridge.logged("connected")).toMatchObject({ channel: "emulated" });
  expect(await (await fetch(`${bridge.url}/readyz`)).json()).toMatchObject({
    waiting_for: ["telegram", "slack", "discord"],
  });
  expect(bridge.stdout + bridge.stderr).not.toContain("wrong-token");
  expect(await bridge.stop()).toBe(0);
});
