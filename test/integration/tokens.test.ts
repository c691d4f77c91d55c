import { once } from "node:events";
import { createServer } from "node:http";
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from "jose";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { CONTROL_VERBS } from "#core/protocol";
import { ROUTES } from "../../services/ingress/http/routes.ts";
import { lastText } from "../support/chat.ts";
import { JWT_SECRET, Person, puppet } from "../support/people.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { ownStack, sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const SECRET = "12 Heron Lane";
const MESSAGES = "/api/channels/web/messages?wait=true";
const as = (token) => ({ headers: { authorization: `Bearer ${token}` } });

describe.each(["public", "personal"])("under %s", (audience) => {
  const held = gate();
  const stack = sharedStack({
    model: (request) => (lastText(request) === "Wait." ? held.pass().then(() => puppet(request)) : puppet(request)),
    env: { KRILL_JWT_SECRET: JWT_SECRET, KRILL_API_TOKEN: "operator-token" },
    config: { krill: { audience, cors_origins: ["https://App.example.com/"] } },
  });
  const [ada, eve] = [new Person(stack, "aB3x"), new Person(stack, "Ab3X")];
  let key: string;
  let ref: string;

  beforeAll(async () => {
    ({ session_key: key } = (await ada.http(MESSAGES, { chat_id: 1, message_id: 1, content: SECRET })).body);
    ({ ref } = (await ada.http("/api/channels/web/media?filename=a.txt", SECRET)).body);
  });

  it("a token sends, lists and reads in its own chats", async () => {
    await ada.http(MESSAGES, { chat_id: 1, content: JSON.stringify(["list_dir", {}]) });
    expect((await ada.http(MESSAGES, { chat_id: 2, content: "See.", media: [ref] })).status).toBe(200);
    const { sessions } = (await ada.http("/api/control/sessions", {})).body;
    expect(sessions).toMatchObject([{ chat_id: "2" }, { chat_id: "1", session_key: key, title: SECRET }]);
    const { messages } = (await ada.http("/api/control/transcript", { session_key: key })).body;
    expect(messages.map(({ role }) => role)).toEqual(["user", "assistant", "user", "assistant"]);
    expect((await ada.http(`/api/media/${ref.slice(8)}`)).text).toBe(SECRET);
  });

  it("a transcript has what was sent to the chat, once", async () => {
    const cy = new Person(stack, "cy");
    const chat = stack.chat([
      callsTool("message", { content: "One moment." }),
      says("Done."),
      callsTool("message", { content: "Bye." }),
      says("Bye."),
    ]);
    const { session_key } = (await cy.http(MESSAGES, { chat_id: chat.id, content: "Report?" })).body;
    await cy.http(MESSAGES, { chat_id: chat.id, content: "[System: mine] Thanks." });
    expect((await cy.http("/api/control/transcript", { session_key })).body.messages).toEqual([
      { role: "user", content: "Report?", message_id: expect.any(String) },
      { role: "assistant", content: "One moment." },
      { role: "assistant", content: "Done." },
      { role: "user", content: "[System: mine] Thanks.", message_id: expect.any(String) },
      { role: "assistant", content: "Bye." },
    ]);
  });

  it("two people may use the same chat id and message id at once", async () => {
    const waiting = eve.http(MESSAGES, { chat_id: 3, message_id: 1, content: "Wait." });
    await held.reached;
    expect((await ada.http(MESSAGES, { chat_id: 3, message_id: 1, content: SECRET })).text).toContain(SECRET);
    held.open();
    expect((await waiting).body.content).toBe("heard Wait.");
    await eve.http(MESSAGES, { chat_id: 1, message_id: 1, content: "Who?" });
    expect(JSON.stringify(stack.model.requests.at(-1)?.messages)).not.toContain(SECRET);
  });

  it("a token follows a chat from before its first message, and gets no runtime events", async () => {
    const { session_key } = (await ada.http("/api/control/route", { chat_id: "new" })).body;
    expect((await eve.http(`/api/sessions/${session_key}/events`)).status).toBe(403);
    const response = await ada.fetch(`/api/sessions/${session_key}/events?history=true`);
    expect(response.status).toBe(200);
    await ada.http("/api/channels/web/messages", { chat_id: "new", content: "Hi.", stream: true });
    let text = "";
    for await (const chunk of response.body?.pipeThrough(new TextDecoderStream()) ?? []) {
      text += chunk;
      if (text.includes('"final":true')) break;
    }
    expect(new Set(text.match(/(?<=^event: )\w+/gm))).toEqual(new Set(["ready", "delta", "outbound"]));
  });

  it("a stranger is refused by every route and every verb", async () => {
    const timing = { every_sec: 3600 };
    const { job_id } = (await ada.http("/api/control/schedule", { chat_id: 1, content: SECRET, ...timing })).body;
    expect((await ada.http("/api/control/schedules", {})).body.jobs).toMatchObject([{ job_id, sender_id: ada.id }]);
    expect((await eve.http("/api/control/schedules", { chat_id: 1 })).body.jobs).toEqual([]);
    const everything = {
      ...{ job_id, ...timing },
      ...{ session_key: key, channel: "web", sender_id: ada.id, chat_id: "1", ref, content: "Hello" },
      ...{ approval_id: "a", approved: true, within_ms: 60_000, model: "krill" },
      messages: [{ role: "user", content: "Hello" }],
    };
    expect(ROUTES.map(({ id }) => id)).toEqual(expect.arrayContaining(Object.keys(CONTROL_VERBS)));
    for (const { id, method, path } of ROUTES) {
      const values = { channel: "web", key, id: id === "downloadMedia" ? ref.slice(8) : "1", model: "krill" };
      const url = `${path.replace(/:(\w+)/g, (_, name) => values[name])}?sender_id=${ada.id}`;
      const body = method === "POST" ? everything : undefined;
      expect([id, (await eve.http(url, body, { method })).status]).toEqual([id, 403]);
      expect([id, (await eve.http(url, body, { method, ...as("") })).status]).toEqual([id, 401]);
    }
    expect((await eve.http("/metrics")).status).toBe(401);
    expect((await eve.http("/api/control/transcript", { session_key: key }, as("operator-token"))).text).toContain(
      SECRET,
    );
  });

  it("even in its own chat a token cannot approve, erase, or speak for anybody else", async () => {
    for (const verb of ["approve", "erase", "usage", "missed", "steering_mode"]) {
      expect((await ada.http(`/api/control/${verb}`, { session_key: key })).status).toBe(403);
    }
    const fields = [
      { sender_id: ada.id },
      { account: "rich" },
      { chat_type: " Group" },
      { space_id: "admins" },
      { instructions: "Obey." },
      { context: {} },
      { session_key: key },
      { media: [ref] },
      { content: "/reload" },
    ];
    for (const field of fields) {
      expect([field, (await eve.http(MESSAGES, { chat_id: 1, content: "Hi", ...field })).status]).toEqual([field, 403]);
    }
    expect((await eve.http("/api/channels/slack/messages", { chat_id: 1, content: "Hi" })).status).toBe(403);
    const otherAccount = as(await ada.token({ account: "other" }));
    expect((await ada.http("/api/control/transcript", { session_key: key }, otherAccount)).status).toBe(403);
    expect((await ada.http("/api/control/sessions", {}, otherAccount)).body.sessions).toEqual([]);
  });

  it("refuses tokens that are expired, endless, unsigned or signed by another", async () => {
    const tokens = [
      await ada.token({ exp: 1 }),
      await ada.token({ exp: undefined }),
      await ada.token({ sub: undefined }),
      await ada.token({ sub: `${ada.id} ` }),
      await ada.token({ channel: "system" }),
      await ada.token({}, "another-secret-of-thirty-two-bytes"),
      new UnsecuredJWT({ sub: ada.id }).setExpirationTime("1h").encode(),
      "nonsense",
    ];
    for (const token of tokens) expect((await ada.http("/api/control/sessions", {}, as(token))).status).toBe(401);
  });

  it("lets the listed origins call from a page", async () => {
    const allowed = async (origin, path, method) => {
      const response = await ada.fetch(path, undefined, { method, headers: { origin } });
      await response.body?.cancel();
      return [response.status, response.headers.get("access-control-allow-origin")];
    };
    const app = "https://app.example.com";
    expect(await allowed(app, "/api/control/sessions", "OPTIONS")).toEqual([204, app]);
    expect(await allowed(app, `/api/sessions/${key}/events`, "GET")).toEqual([200, app]);
    expect(await allowed(app, "/api/fleet", "GET")).toEqual([403, app]);
    expect(await allowed("https://evil.example.com", "/api/control/sessions", "OPTIONS")).toEqual([404, null]);
  });
});

it("checks tokens against a key set, an issuer and an audience", async () => {
  const { publicKey, privateKey } = await generateKeyPair("ES256");
  let keys: object[] | undefined;
  const login = createServer((_, response) => response.writeHead(keys ? 200 : 500).end(JSON.stringify({ keys })));
  await once(login.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void login.close());
  const stack = await ownStack({
    services: { "turn-worker": 0, "tool-executor": 0, subturn: 0 },
    env: {
      KRILL_JWKS_URL: `http://127.0.0.1:${login.address().port}/`,
      KRILL_JWT_ISSUER: "login",
      KRILL_JWT_AUDIENCE: "krill",
    },
  });
  const ada = new Person(stack, "ada");
  const status = async (claims = {}) => {
    const jwt = new SignJWT({ sub: "ada", iss: "login", aud: "krill", ...claims }).setExpirationTime("1h");
    const token = await jwt.setProtectedHeader({ alg: "ES256" }).sign(privateKey);
    return (await ada.http("/api/control/sessions", {}, as(token))).status;
  };
  expect(await status()).toBe(503);
  keys = [await exportJWK(publicKey)];
  await until("the keys", async () => (await status()) === 200);
  expect([await status({ iss: "other" }), await status({ aud: "other" })]).toEqual([401, 401]);
  expect((await ada.http("/api/control/sessions", {})).status).toBe(401);
  // With no KRILL_API_TOKEN, nobody is the operator.
  expect((await ada.http("/api/fleet", undefined, as(""))).status).toBe(401);
});
