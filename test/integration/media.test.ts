import { randomBytes } from "node:crypto";
import { expect, it, onTestFinished } from "vitest";
import { connect } from "#client";
import { lastText } from "../support/chat.ts";
import { callsTool, callsTools, fails, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";

const PNG = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==";
const LARGE = randomBytes(20 * 2 ** 20);
const dataUrl = (type, text) => `data:${type};base64,${Buffer.from(text).toString("base64")}`;
const echo = (request) => says(lastText(request));

const stack = sharedStack({
  services: { subturn: 0 },
  brokerSettings: { nats: "max_payload: 1MB" },
  files: {
    "workspace/dot.png": Buffer.from(PNG, "base64"),
    "workspace/large.bin": LARGE,
    "workspace/too-large.bin": Buffer.alloc(LARGE.length + 1),
  },
  config: (stack) => ({
    model_list: ["scripted", "eyes", "ears"].map((name) => stack.modelEntry(name)),
    agents: { defaults: { image_model: "eyes" } },
    voice: { model_name: "ears", echo_transcription: true },
    tools: { message: { media_enabled: true } },
  }),
  model: ({ file }) => (String(file.bytes) === "noise" ? fails(400, "no speech") : says(`heard ${file.bytes}`)),
});

it("shows an inbound image to the image model, and stores only its reference", async () => {
  const chat = stack.chat([says("A dot."), says("Yes.")]);
  await chat.ask("", { media: [`data:image/png;base64,${PNG}`] });
  await chat.ask("Sure?");
  expect(chat.requests.map(({ model }) => model)).toEqual(["eyes", "scripted"]);
  expect(chat.requests[0].messages[1].content).toContainEqual({
    type: "image_url",
    image_url: expect.objectContaining({ url: `data:image/png;base64,${PNG}` }),
  });
  expect(chat.requests[1].messages[1].content).toMatch(/^\[image:.*\]$/);
  expect((await chat.session()).history[0].media).toEqual([expect.stringMatching(/^media:\/\//)]);
});

it("lets the model read an inbound file by the path in its tag", async () => {
  const readTagged = (request) => callsTool("read_file", { path: /\[file:(.*)\]/.exec(lastText(request))?.[1] });
  const chat = stack.chat([readTagged, echo]);
  expect((await chat.ask("Read this.", { media: [dataUrl("text/csv", "a,b")] })).content).toContain("a,b");
});

it("follows load_image with the image, in a message that is not stored", async () => {
  const chat = stack.chat([callsTool("load_image", { path: "dot.png" }), says("A dot.")]);
  await chat.ask("Look.");
  expect(chat.toolResults).toEqual([expect.stringMatching(/\[image:.*dot\.png\]/)]);
  expect(chat.requests[1].messages.at(-1)).toMatchObject({
    role: "user",
    content: expect.arrayContaining([expect.objectContaining({ type: "image_url" })]),
  });
  expect((await chat.history()).map((line) => line.split(":")[0])).toEqual(["user", "assistant", "tool", "assistant"]);
});

it("sends a file of the largest size, which only its own channel can fetch or send back", async () => {
  const chat = stack.chat([callsTool("send_file", { path: "large.bin", filename: "report.bin" })]);
  expect((await chat.ask("Send it.")).content).toBe("");
  const [ref] = chat.outbound[0].media;

  const client = await connect({ channel: "test", url: stack.env.KRILL_NATS_URL });
  onTestFinished(() => client.close());
  const { filename, bytes } = await client.media(ref);
  expect([filename, LARGE.equals(bytes)]).toEqual(["report.bin", true]);
  expect((await stack.control("media.other", { ref })).code).toBe("forbidden");
  expect((await stack.chat([], { channel: "other" }).ask("mine?", { media: [ref] })).code).toBe("forbidden");
});

it("asks the model again when a call of the batch did not handle the response", async () => {
  const chat = stack.chat([
    callsTools(["send_file", { path: "dot.png" }], ["send_file", { path: "too-large.bin" }]),
    echo,
  ]);
  expect((await chat.ask("Send both.")).content).toContain("max_media_size");
  expect(chat.outbound[0].attachments).toMatchObject([
    { type: "image", filename: "dot.png", content_type: "image/png" },
  ]);
});

it("attaches files to the message tool", async () => {
  const chat = stack.chat([callsTool("message", { media: [{ path: "dot.png" }] }), says("Sent.")]);
  await chat.ask("Send it.");
  expect(chat.outbound[0]).toMatchObject({ kind: "message", attachments: [{ filename: "dot.png" }] });
});

it("transcribes a voice message, and keeps the file when that fails", async () => {
  const chat = stack.chat(echo);
  const reply = await chat.ask("Listen:", { media: [dataUrl("audio/ogg", "hello"), dataUrl("audio/ogg", "noise")] });
  expect(reply.content).toMatch(/^Listen:\n\[voice: heard hello\]\n\[audio:.*\]$/);
  expect(chat.outbound[0]).toMatchObject({ kind: "message", content: "Transcript: heard hello" });
});

it("splits a reply that is larger than a NATS message, without running the turn again", async () => {
  const long = '😀"\n'.repeat(400_000);
  const chat = stack.chat([says(long)]);
  await chat.ask("Go on.");
  expect(chat.outbound.length).toBeGreaterThan(2);
  expect([
    chat.outbound.map(({ content }) => content).join("") === long,
    chat.finals.length,
    chat.requests.length,
  ]).toEqual([true, 1, 1]);
  expect(await chat.session()).toMatchObject({ ok: true, history_omitted: 2 });
});
