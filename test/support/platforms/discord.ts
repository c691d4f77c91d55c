// Discord's gateway and REST API, from its documentation.
import { type WebSocket, WebSocketServer } from "ws";
import { json, type Shown, StandIn, type Written } from "./stand-in.ts";

const TOKEN = "discord-token";
const [ME, GUILD] = ["900000000000000001", "900000000000000002"];
const MESSAGE_CONTENT = 1 << 15;

const invalid = () => json({ code: 50035, message: "Invalid Form Body" }, 400);

export class Discord extends StandIn {
  readonly name = "discord";
  readonly groupAddress = { chat_type: "channel", space_type: "guild", space_id: GUILD };
  readonly #groups = new Set<string>();
  readonly #identified = new Set<WebSocket>();
  readonly #nonces = new Map<string, string>();
  #sequence = 0;

  get settings() {
    return { token: TOKEN, base_url: this.url };
  }

  get connections() {
    return this.#identified.size;
  }

  override async open() {
    await super.open();
    new WebSocketServer({ server: this.server }).on("connection", (socket) => {
      socket.on("error", () => {}).on("close", () => this.#identified.delete(socket));
      socket.send(JSON.stringify({ op: 10, d: { heartbeat_interval: 41_250 } }));
      socket.on("message", (data) => {
        const { op, d } = JSON.parse(String(data));
        if (op === 1) socket.send(JSON.stringify({ op: 11 }));
        if (op !== 2) return;
        if (d.token !== TOKEN || !(d.intents & MESSAGE_CONTENT)) return socket.close(4004);
        this.#identified.add(socket);
        const ready = { user: { id: ME }, session_id: "s", resume_gateway_url: this.url.replace("http", "ws") };
        this.#dispatch("READY", ready, [socket]);
      });
    });
  }

  #dispatch(t: string, d: object, sockets = [...this.#identified]) {
    for (const socket of sockets) socket.send(JSON.stringify({ op: 0, t, s: ++this.#sequence, d }));
  }

  newChat(kind: "direct" | "group") {
    const id = `80000000000000${this.nextId()}`;
    if (kind === "group") this.#groups.add(id);
    return id;
  }

  write(channel_id: string, { from, text, mention, file }: Written) {
    const id = this.nextId();
    if (file) this.files.set(`/attachments/${id}`, file);
    this.#dispatch("MESSAGE_CREATE", {
      id,
      type: 0,
      channel_id,
      guild_id: this.#groups.has(channel_id) ? GUILD : undefined,
      author: { id: from, username: `user${from}` },
      content: mention ? `<@${ME}> ${text}` : text,
      mentions: mention ? [{ id: ME }] : [],
      attachments: file ? [{ filename: file.name, content_type: file.type, url: `${this.url}/attachments/${id}` }] : [],
    });
  }

  press({ id, chat, buttons }: Shown, label: string, from: string) {
    const user = { id: from, username: `user${from}` };
    this.#dispatch("INTERACTION_CREATE", {
      id: this.nextId(),
      token: "t",
      type: 3,
      ...(this.#groups.has(chat) ? { guild_id: GUILD, member: { user } } : { user }),
      message: { id, channel_id: chat },
      data: { component_type: 2, custom_id: buttons?.[label] },
    });
  }

  protected async answer(request: Request) {
    const path = decodeURIComponent(new URL(request.url).pathname).replace("/api/v10", "");
    if (this.files.has(path)) return new Response(await this.files.get(path)?.read());
    if (path.startsWith("/interactions/")) {
      const { type, data }: any = await request.json();
      if (type === 4 && data.flags === 64) this.notices.push(data.content);
      return new Response(null, { status: 204 });
    }
    if (request.headers.get("authorization") !== `Bot ${TOKEN}`) return json({ code: 0, message: "401" }, 401);
    if (path === "/users/@me") return json({ id: ME });
    if (path === "/gateway/bot") {
      const session_start_limit = { total: 1000, remaining: 1000, reset_after: 1, max_concurrency: 1 };
      return json({ url: this.url.replace("http", "ws"), shards: 1, session_start_limit });
    }
    const [, , chat = "", action, edited] = path.split("/");
    if (action === "typing") return this.busy.add(chat) && new Response(null, { status: 204 });
    if (this.blocked.has(chat)) return json({ code: 50013, message: "Missing Permissions" }, 403);
    if (this.limited.delete(chat)) return json({ retry_after: 1, global: false }, 429, { "retry-after": "1" });
    if (request.headers.get("content-type")?.startsWith("multipart/")) {
      const file = (await request.formData()).get("files[0]") as File;
      return json({ id: this.posts.push({ id: "", chat, text: "", file: `${file.name}: ${await file.text()}` }) });
    }

    const { content, components, allowed_mentions, nonce, enforce_nonce }: any = await request.json();
    const row = components?.[0]?.components;
    if (!content?.trim() || content.length > 2000 || nonce?.length > 25) return invalid();
    if (row?.some(({ type, style, custom_id }) => type !== 2 || !style || custom_id.length > 100)) return invalid();
    if (enforce_nonce && this.#nonces.has(nonce)) return json({ id: this.#nonces.get(nonce) });
    // Without this list, every mention in the text notifies.
    const text = allowed_mentions?.parse.length === 0 ? content : `(may notify @everyone) ${content}`;
    const buttons = row && Object.fromEntries(row.map(({ label, custom_id }) => [label, custom_id]));
    const id = edited ?? this.nextId();
    if (!edited) this.posts.push({ id, chat, text });
    Object.assign(this.postsIn(chat).find((post) => post.id === id) ?? {}, { text, buttons });
    this.#nonces.set(nonce, id);
    return json({ id });
  }
}
