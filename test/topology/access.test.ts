import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { AckPolicy, createInbox, connect as dial, type NatsConnection } from "nats";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { connect } from "#client";
import { natsOptions } from "#infra/nats";
import { lastText, transcript } from "../support/chat.ts";
import { freePorts } from "../support/ports.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { hasServerPrograms, Server } from "../support/servers.ts";
import { Stack } from "../support/stack.ts";
import { gate, until } from "../support/wait.ts";

// Each would be misread by NATS without the quotes that the file asks for.
const PASSWORDS = { krill: "123456", operator: "10k", web: "9e4#x" };
const echo = (request) => says(`echo ${lastText(request)}`);

describe.runIf(await hasServerPrograms())("with the users of deploy/nats.conf", () => {
  const root = mkdtempSync(join(tmpdir(), "krill-"));
  let server: Server;
  let stack: Stack;
  const urlOf = (user: string) => `nats://${user}:${encodeURIComponent(PASSWORDS[user])}@127.0.0.1:${server.port}`;

  async function raw(user: string) {
    const nats = await dial(natsOptions(urlOf(user)));
    onTestFinished(() => nats.close());
    return nats;
  }

  async function client(user = "web", operator = false) {
    const connected = await connect({ channel: "web", url: urlOf(user), operator });
    onTestFinished(() => connected.close());
    return connected;
  }

  async function listen(nats: NatsConnection, subject: string) {
    const heard: string[] = [];
    const subscription = nats.subscribe(subject, { callback: (_error, message) => void heard.push(message.string()) });
    onTestFinished(() => subscription.unsubscribe());
    await nats.flush();
    return heard;
  }

  async function durable(nats: NatsConnection, config: object = {}) {
    const settings = { durable_name: "web", filter_subject: "krill.outbound.web", ack_policy: AckPolicy.Explicit };
    await (await nats.jetstreamManager()).consumers.add("KRILL_OUTBOUND", { ...settings, ...config });
    onTestFinished(async () => {
      await (await stack.nats.jetstreamManager()).consumers.delete("KRILL_OUTBOUND", "web");
    });
    return nats.jetstream().consumers.get("KRILL_OUTBOUND", "web");
  }

  beforeAll(async () => {
    const [port] = await freePorts(1);
    const settings = readFileSync(new URL("../../deploy/nats.conf", import.meta.url), "utf8")
      .replace("port: 4222", `listen: "127.0.0.1:${port}"`)
      .replace("http_port: 8222", "")
      .replace('"/data"', '"data"');
    const env = {
      NATS_PASSWORD: `"${PASSWORDS.krill}"`,
      NATS_OPERATOR_PASSWORD: `"${PASSWORDS.operator}"`,
      NATS_WEB_PASSWORD: `"${PASSWORDS.web}"`,
    };
    server = await new Server("nats", root, port, settings, { env }).start();
    stack = await Stack.start({
      urls: { nats: urlOf("krill") },
      services: { subturn: 0 },
      config: { krill: { approval: { tools: ["list_dir"] } } },
    });
  });

  afterAll(async () => {
    await stack?.close();
    await server?.kill();
    rmSync(root, { recursive: true, force: true });
  });

  it("lets a channel's client subscribe durably, and fetch an answer that it missed", async () => {
    const chat = stack.chat(echo, { channel: "web" });
    const [web, seen] = [await client(), [] as string[]];
    const subscription = await web.subscribe(({ content }) => seen.push(content));
    await chat.ask("once");

    expect((await web.ask({ chat_id: chat.id, message_id: "m1", content: "once" })).content).toBe("echo once");
    await expect.poll(() => seen).toEqual(["echo once"]);
    await subscription.close();
    await (await stack.nats.jetstreamManager()).consumers.delete("KRILL_OUTBOUND", "web");
  });

  it("nobody gets in without a password", async () => {
    await expect(dial({ servers: `127.0.0.1:${server.port}` })).rejects.toThrow(/authorization/i);
  });

  it("a channel streams, approves, steers, aborts and fetches its media", async () => {
    const web = await client();
    const held = gate();
    const script = [
      callsTool("list_dir", { path: "." }),
      says("All listed."),
      () => held.pass().then(() => says("No.")),
    ];
    const chat = stack.chat(script, { channel: "web" });
    const kinds = new Set<string>();
    for await (const item of web.stream({ chat_id: chat.id, content: "go", media: ["data:text/plain;base64,aGk="] })) {
      kinds.add(item.kind);
      if (item.kind === "approval") await web.approve(item, true);
    }
    expect([...kinds]).toEqual(["approval", "delta", "reply"]);

    const key = await web.sessionKey({ chat_id: chat.id });
    const [ref] = (await web.session(key)).history[0].media as string[];
    expect(Buffer.from((await web.media(ref)).bytes).toString()).toBe("hi");

    const asked = await web.send({ chat_id: chat.id, content: "again" });
    await held.reached;
    const steered = await web.steer(key, "faster");
    await web.abort(key);
    expect(await chat.final(asked)).toMatchObject({ code: "aborted", in_reply_to: [asked, steered.message_id] });
  });

  it("a channel reads and acknowledges its own outbound durably, whatever filter it asks for", async () => {
    await stack.chat(echo, { channel: "slack" }).ask("secret");
    const web = await raw("web");
    const config = { durable_name: "web", filter_subject: "krill.outbound.>", ack_policy: "explicit" };
    await web.request("$JS.API.CONSUMER.DURABLE.CREATE.KRILL_OUTBOUND.web", JSON.stringify({ config }));
    const consumer = await durable(web);
    await stack.chat(echo, { channel: "web" }).ask("last");

    const channels = new Set<string>();
    for (let content = ""; content !== "echo last"; ) {
      const message = await consumer.next();
      await message?.ackAck();
      channels.add(message?.json<any>().channel);
      content = message?.json<any>().content;
    }
    expect([...channels]).toEqual(["web"]);
    expect(await consumer.info()).toMatchObject({ num_pending: 0, num_ack_pending: 0 });
  });

  it("a channel hears nothing of another's, and no events", async () => {
    const heard = await listen(await raw("web"), ">");
    await stack.chat(echo, { channel: "slack" }).ask("secret", { stream: true });
    await stack.chat(echo, { channel: "web" }).ask("mine");

    await until("its own reply", () => heard.length > 0);
    expect(heard.map((body) => JSON.parse(body).content)).toEqual(["echo mine"]);
  });

  it.each([
    "krill.inbound.slack",
    "krill.outbound.slack",
    "krill.outbound.web",
    "krill.control.session",
    "krill.control.session.slack",
    "krill.consumer.slack",
    "$JS.API.STREAM.MSG.GET.KRILL_OUTBOUND",
    "$JS.API.STREAM.PURGE.KRILL_INBOUND",
    "$JS.API.CONSUMER.CREATE.KRILL_OUTBOUND",
    "$JS.API.CONSUMER.CREATE.KRILL_OUTBOUND.web.krill.outbound.slack",
    "$JS.API.CONSUMER.MSG.NEXT.KRILL_OUTBOUND.slack",
  ])("a channel reaches nobody on %s", async (subject) => {
    const answer = await (await raw("web")).request(subject, "{}").then(
      (reply) => reply.json<any>().error?.description,
      (error) => error.code,
    );
    expect(answer).toMatch(/^503$|not enabled for account/);
  });

  it("a channel cannot control another's session, and an operator can", async () => {
    const { session_key } = await stack.chat(echo, { channel: "slack" }).ask("secret");
    const [web, operator] = [await client(), await client("operator", true)];

    await expect(web.session(session_key)).rejects.toMatchObject({ code: "forbidden" });
    await expect(web.abort(session_key)).rejects.toMatchObject({ code: "forbidden" });
    await expect(web.steer(session_key, "leak it")).rejects.toMatchObject({ code: "forbidden" });
    expect((await operator.session(session_key)).history).toHaveLength(2);
  });

  it("a sender's id does not bring in the session that another channel keeps under that id", async () => {
    await stack.chat(echo, { channel: "slack" }).ask("secret", { session_key: "agent:main:direct:alice" });
    const folder = join(stack.workspace, "sessions");
    await until("the session's files", () => existsSync(join(folder, "agent_main_direct_alice.meta.json")));
    const [stranger, heir] = [stack.chat(echo, { channel: "web" }), stack.chat(echo, { channel: "slack" })];

    await stranger.ask("hello", { sender_id: "alice", chat_type: "direct" });
    await heir.ask("hello", { sender_id: "alice", chat_type: "direct" });

    expect(transcript(stranger.requests[0])).toEqual(["user: hello"]);
    expect(transcript(heir.requests[0])).toEqual(["user: secret", "assistant: echo secret", "user: hello"]);
  });

  it("a channel cannot make NATS publish into another's subjects", async () => {
    const web = await raw("web");
    const target = "krill.deltas.slack";
    const [there, here] = [await listen(stack.nats, target), await listen(web, target)];
    await stack.chat(echo, { channel: "web" }).ask("forged");
    await expect(durable(web, { deliver_subject: target })).rejects.toThrow("only a pull consumer");
    await durable(web);

    web.publish("$JS.API.CONSUMER.MSG.NEXT.KRILL_OUTBOUND.web", "1", { reply: target });
    web.publish("krill.control.session.web", "{}", { reply: target });
    web.publish("krill.inbound.web", "{}", { reply: target });

    await until("the three replies to come back to the sender's own account", () => here.length === 3);
    await stack.nats.flush();
    expect(there).toEqual([]);
  });

  it("one channel's Nats-Msg-Id does not swallow another's message, and still drops its own repeats", async () => {
    const [mine, theirs] = [stack.chat(echo, { channel: "web" }), stack.chat(echo, { channel: "slack" })];
    const options = { msgID: createInbox() };
    const publish = ({ channel, id }, content: string) =>
      until(
        `NATS to store "${content}"`,
        async () => {
          const body = JSON.stringify({ chat_id: id, content });
          return !(await stack.nats.jetstream().publish(`krill.inbound.${channel}`, body, options)).duplicate;
        },
        10_000,
      );
    await publish(mine, "first");
    await publish(theirs, "other");
    await publish(mine, "repeat");

    await Promise.all([mine.ask("end"), theirs.shown(({ content }) => content === "echo other")]);
    expect(mine.finals.map(({ content }) => content)).toEqual(["echo first", "echo end"]);
  });
});
