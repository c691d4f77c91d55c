// Slack: the Web API is the emulator's. Socket Mode, people's files and rate limits are from Slack's documentation.
import { createEmulator } from "emulate";
import { WebSocketServer } from "ws";
import { freePort } from "../ports.ts";
import { json, type Shown, StandIn, type Written } from "./stand-in.ts";

const [BOT_TOKEN, APP_TOKEN] = ["xoxb-bot-token", "xapp-app-token"];
const PEOPLE = 16;

export class Slack extends StandIn {
  readonly name = "slack";
  groupAddress = {};
  /** What is sent again on each new connection. */
  readonly #unacknowledged = new Map<string, string>();
  #emulator!: Awaited<ReturnType<typeof createEmulator>>;
  #sockets!: WebSocketServer;
  #people: string[] = [];
  #me = "";
  #upload = "";

  get settings() {
    return { bot_token: BOT_TOKEN, app_token: APP_TOKEN, base_url: this.url };
  }

  get connections() {
    return this.#sockets.clients.size;
  }

  override async open() {
    await super.open();
    const users = Array.from({ length: PEOPLE }, (_, index) => ({ name: `person${index}` }));
    const options = { port: await freePort(), baseUrl: this.url, seed: { slack: { users } } };
    this.#emulator = await createEmulator({ service: "slack", ...options });
    this.#api = `http://127.0.0.1:${options.port}`;
    const { user_id, team_id } = await this.#call("auth.test");
    this.#me = user_id;
    this.groupAddress = { chat_type: "channel", account: team_id, space_type: "workspace", space_id: team_id };
    this.#people = (await this.#call("users.list")).members.map(({ id }) => id).filter((id) => id !== user_id);
    this.#sockets = new WebSocketServer({ server: this.server }).on("connection", (socket) => {
      socket.on("error", () => {}).send(JSON.stringify({ type: "hello" }));
      socket.on("message", (data) => this.#unacknowledged.delete(JSON.parse(String(data)).envelope_id));
      for (const envelope of this.#unacknowledged.values()) socket.send(envelope);
    });
  }

  #api = "";

  async #call(method: string, body: object = {}): Promise<any> {
    const headers = { authorization: `Bearer ${BOT_TOKEN}`, "content-type": "application/json" };
    return (await fetch(`${this.#api}/api/${method}`, { method: "POST", headers, body: JSON.stringify(body) })).json();
  }

  async newChat(kind: "direct" | "group") {
    const made = await (kind === "group"
      ? this.#call("conversations.create", { name: `room${this.nextId()}` })
      : this.#call("conversations.open", { users: this.#people.pop() }));
    return made.channel.id;
  }

  #send(type: string, payload: object) {
    const envelope_id = this.nextId();
    this.#unacknowledged.set(envelope_id, JSON.stringify({ envelope_id, type, payload }));
    [...this.#sockets.clients][0]?.send(this.#unacknowledged.get(envelope_id) as string);
  }

  /** As Slack does every few hours. */
  refresh() {
    for (const socket of this.#sockets.clients)
      socket.send(JSON.stringify({ type: "disconnect", reason: "refresh_requested" }));
  }

  write(channel: string, { from, text, mention, thread, file }: Written) {
    const id = this.nextId();
    if (file) this.files.set(`/people/${id}`, file);
    const event = {
      channel,
      user: from,
      ts: `${id}.000100`,
      thread_ts: thread,
      text: mention ? `<@${this.#me}> ${text}` : text,
      subtype: file && "file_share",
      files: file && [{ name: file.name, mimetype: file.type, url_private_download: `${this.url}/people/${id}` }],
    };
    for (const type of mention ? ["message", "app_mention"] : ["message"])
      this.#send("events_api", { type: "event_callback", event: { type, ...event } });
  }

  press({ id, chat, buttons }: Shown, label: string, from: string) {
    const press = { user: { id: from }, channel: { id: chat }, message: { ts: id } };
    this.#send("interactive", { type: "block_actions", ...press, actions: [{ value: buttons?.[label] }] });
  }

  protected async answer(request: Request) {
    const { pathname } = new URL(request.url);
    const token = request.headers.get("authorization")?.replace("Bearer ", "");
    if (pathname === "/api/apps.connections.open" && token === APP_TOKEN)
      return json({ ok: true, url: this.url.replace("http", "ws") });
    if (/^\/(api|people)\//.test(pathname) && token !== BOT_TOKEN) return json({ ok: false, error: "invalid_auth" });
    if (this.files.has(pathname)) return new Response(await this.files.get(pathname)?.read());

    const raw = await request.text();
    const fields: any = Object.fromEntries(new URLSearchParams(raw));
    const { channel: chat, text, thread_ts: thread } = fields;
    const method = pathname.replace("/api/", "");
    const blocks = JSON.parse(fields.blocks ?? "[]");
    if (method === "reactions.add") this.busy.add(chat);
    if (method === "chat.postEphemeral") return json({ ok: Boolean(this.notices.push(text)) });
    if (method === "chat.postMessage") {
      if (this.blocked.has(chat)) return json({ ok: false, error: "not_in_channel" });
      if (this.limited.delete(chat)) return json({ ok: false, error: "ratelimited" }, 429, { "retry-after": "1" });
      if (blocks[0]?.text.text.length > 3000) return json({ ok: false, error: "invalid_blocks" });
    }
    if (!pathname.startsWith("/api/")) this.#upload = /\r\n\r\n([\s\S]*?)\r\n--/.exec(raw)?.[1] ?? raw;

    const headers = { authorization: `Bearer ${BOT_TOKEN}`, "content-type": request.headers.get("content-type") ?? "" };
    const response = await fetch(this.#api + pathname, { method: "POST", headers, body: raw });
    if (!pathname.startsWith("/api/")) return new Response(await response.text(), { status: response.status });
    const result: any = await response.json();
    const buttons = blocks[1] && Object.fromEntries(blocks[1].elements.map((one) => [one.text.text, one.value]));
    if (result.ok && method === "chat.postMessage")
      this.posts.push({ id: result.ts, chat, text: result.message.text, thread, buttons });
    if (result.ok && method === "chat.update")
      Object.assign(this.postsIn(chat).find(({ id }) => id === fields.ts) ?? {}, { text, buttons });
    if (result.ok && method === "files.completeUploadExternal")
      this.posts.push({ id: "", chat: fields.channel_id, text: "", file: `${result.files[0].name}: ${this.#upload}` });
    return json(result);
  }

  override async close() {
    await Promise.all([super.close(), this.#emulator.close()]);
  }
}
