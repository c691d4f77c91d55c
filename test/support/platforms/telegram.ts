// Telegram's Bot API, from its documentation: offsets, files, topics, typing and limits, which the emulator lacks.
import { setTimeout as sleep } from "node:timers/promises";
import { json, type Shown, StandIn, type Written } from "./stand-in.ts";

const TOKEN = "123:telegram-token";

const ok = (result: unknown) => json({ ok: true, result });
const refuse = (error_code: number, description: string, parameters?: object) =>
  json({ ok: false, error_code, description, parameters }, error_code);

/** The text that HTML shows, or undefined if Telegram could not parse it. */
export function parseHtml(html: string) {
  const open: string[] = [];
  let isSound = true;
  const text = html.replace(/<(\/?)(b|i|s|a|code|pre|blockquote)(?: (?:href|class)="[^"<>]*")?>/g, (_, end, tag) => {
    if (!end) open.push(tag);
    else if (open.pop() !== tag) isSound = false;
    return "";
  });
  if (!isSound || open.length > 0 || /[<>]|&(?!lt;|gt;|amp;)/.test(text)) return undefined;
  return text.replaceAll("&lt;", "<").replaceAll("&gt;", ">").replaceAll("&amp;", "&");
}

export class Telegram extends StandIn {
  readonly name = "telegram";
  readonly groupAddress = { chat_type: "group" };
  connections = 0;
  #updates: any[] = [];

  get settings() {
    return { token: TOKEN, base_url: this.url };
  }

  newChat(kind: "direct" | "group") {
    return (kind === "group" ? "-" : "") + this.nextId();
  }

  #chat(id: string, is_forum = false) {
    return { id: Number(id), type: id.startsWith("-") ? "supergroup" : "private", is_forum };
  }

  write(chat: string, { from, text, mention, thread, file }: Written, more: object = {}) {
    const id = this.nextId();
    if (file) this.files.set(id, file);
    const written = mention ? `@Krill_bot ${text}` : text;
    const message = {
      message_id: Number(id),
      chat: this.#chat(chat, Boolean(thread)),
      from: { id: Number(from), is_bot: false, first_name: "Someone" },
      message_thread_id: thread && Number(thread),
      ...(file
        ? { caption: written, document: { file_id: id, file_name: file.name, mime_type: file.type } }
        : { text: written }),
      ...more,
    };
    this.#updates.push({ update_id: Number(id), message });
  }

  press(post: Shown, label: string, from: string) {
    const id = this.nextId();
    const message = { message_id: Number(post.id), chat: this.#chat(post.chat) };
    const callback_query = { id, from: { id: Number(from) }, message, data: post.buttons?.[label] };
    this.#updates.push({ update_id: Number(id), callback_query });
  }

  protected async answer(request: Request, closed: AbortSignal) {
    const [, isFile, token, method = ""] = /^(\/file)?\/bot([^/]+)\/(.+)/.exec(new URL(request.url).pathname) ?? [];
    if (token !== TOKEN) return refuse(401, "Unauthorized");
    if (isFile) return new Response(await this.files.get(method)?.read());
    const raw = await request.text();
    if (method === "sendDocument") {
      const chat = /name="chat_id"\r\n\r\n(.*)\r\n/.exec(raw)?.[1] ?? "";
      const [, name, content] = /filename="?([^"\r]*)"?\r\n.*\r\n\r\n([\s\S]*?)\r\n--/.exec(raw) ?? [];
      return ok(this.posts.push({ id: this.nextId(), chat, text: "", file: `${name}: ${content}` }));
    }
    const body = JSON.parse(raw || "{}");
    switch (method) {
      case "getMe":
        return ok({ id: 123, is_bot: true, first_name: "Krill", username: "krill_bot" });
      case "getUpdates":
        this.#updates = this.#updates.filter(({ update_id }) => update_id >= body.offset);
        this.connections++;
        while (this.#updates.length === 0 && !closed.aborted) await sleep(20);
        this.connections--;
        return ok(this.#updates);
      case "getFile":
        return ok({ file_path: body.file_id });
      case "sendChatAction":
        return ok(Boolean(this.busy.add(body.chat_id)));
      case "answerCallbackQuery":
        return ok(Boolean(this.notices.push(body.text)));
      case "sendMessage":
      case "editMessageText":
        return this.#show(body);
      default:
        return refuse(404, "Not Found");
    }
  }

  #show({ chat_id: chat, message_id, message_thread_id, text, parse_mode, reply_markup }) {
    if (this.blocked.has(chat)) return refuse(403, "Forbidden: bot was blocked by the user");
    if (this.limited.delete(chat)) return refuse(429, "Too Many Requests: retry after 1", { retry_after: 1 });
    const plain = parse_mode === "HTML" ? parseHtml(text) : text;
    if (plain === undefined) return refuse(400, "Bad Request: can't parse entities");
    if (!plain.trim() || plain.length > 4096) return refuse(400, "Bad Request: message is empty or too long");
    const keys = reply_markup?.inline_keyboard.flat();
    if (keys?.some((key) => Buffer.byteLength(key.callback_data) > 64)) return refuse(400, "BUTTON_DATA_INVALID");
    const buttons = keys && Object.fromEntries(keys.map((key) => [key.text, key.callback_data]));
    const id = String(message_id ?? this.nextId());
    if (!message_id) this.posts.push({ id, chat, text, thread: message_thread_id?.toString() });
    const post = this.postsIn(chat).find((one) => one.id === id);
    if (!post) return refuse(400, "Bad Request: message to edit not found");
    Object.assign(post, { text, buttons });
    return ok({ message_id: Number(id) });
  }
}
