// Telegram, by long polling. Asking for the next offset is what acknowledges an update.
import { setTimeout as sleep } from "node:timers/promises";
import { Api, GrammyError, InputFile } from "grammy";
import type { CallbackQuery, Message, Update, User } from "grammy/types";
import type { ChannelConfig } from "#core/config";
import { platformFetch } from "./fetch.ts";
import { type Dialect, escapeAngles } from "./format.ts";
import type { Inbox, Incoming, IncomingFile, Place, Platform, Post, Sender } from "./platform.ts";

const POLL_SEC = 30;
/** For a server that answers an empty poll at once. */
const IDLE_MS = 100;
const MAX_PHOTO_BYTES = 10 * 2 ** 20;
/** Telegram gives a forum's first topic this id, and refuses it on a post. */
const GENERAL_TOPIC = "1";

export const dialect: Dialect = {
  escape: escapeAngles,
  bold: (inner) => `<b>${inner}</b>`,
  italic: (inner) => `<i>${inner}</i>`,
  strike: (inner) => `<s>${inner}</s>`,
  quote: (inner) => `<blockquote>${inner}</blockquote>`,
  code: (text) => `<code>${escapeAngles(text)}</code>`,
  block: (text, language) =>
    `<pre><code${language && ` class="language-${language}"`}>${escapeAngles(text)}</code></pre>`,
  link: (url, label) => `<a href="${escapeAngles(url).replaceAll('"', "%22")}">${label ?? escapeAngles(url)}</a>`,
};

const senderOf = ({ id, username, first_name, last_name }: User): Sender => ({
  id: String(id),
  username,
  name: [first_name, last_name].filter(Boolean).join(" ") || undefined,
});

const threadOf = ({ topic_id }: Place): { message_thread_id?: number } =>
  topic_id && topic_id !== GENERAL_TOPIC ? { message_thread_id: Number(topic_id) } : {};

function markupOf({ buttons }: Post): object {
  const row = buttons?.map(({ label, data }) => ({ text: label, callback_data: data }));
  return { parse_mode: "HTML", ...(row && { reply_markup: { inline_keyboard: [row] } }) };
}

export function telegram({ token, base_url, proxy, media_group_delay_ms }: ChannelConfig["settings"]): Platform {
  const apiRoot = base_url || "https://api.telegram.org";
  const fetch = platformFetch(proxy);
  const api = new Api(token, { apiRoot, fetch: fetch as never });
  const isRefusal = (error: unknown): boolean =>
    error instanceof GrammyError && [400, 403, 413].includes(error.error_code);

  function filesOf({ photo, voice, audio, video, video_note, document }: Message): IncomingFile[] {
    const files = { "photo.jpg": photo?.at(-1), "voice.ogg": voice, audio, "video.mp4": video ?? video_note, document };
    return Object.entries(files).flatMap(([name, file]) => {
      if (!file) return [];
      const { file_name = name, mime_type } = file as { file_name?: string; mime_type?: string };
      const download = async (): Promise<Response> =>
        fetch(`${apiRoot}/file/bot${token}/${(await api.getFile(file.file_id)).file_path}`);
      return { name: file_name, type: photo ? "image/jpeg" : mime_type, size: file.file_size, download };
    });
  }

  /** The parts of an album are one message. */
  function incomingOf(parts: Message[], me: User): Incoming {
    const [{ chat, from, message_id, message_thread_id, reply_to_message: quoted, quote }] = parts as [Message];
    const written = parts.flatMap(({ text, caption }) => text ?? caption ?? []).join("\n");
    const text = written.replace(new RegExp(`(?<=^|\\W|^/\\w+)@${me.username}\\b`, "gi"), "");
    const entities = parts.flatMap(({ entities, caption_entities }) => entities ?? caption_entities ?? []);
    const isNamed = text !== written || entities.some((one) => one.type === "text_mention" && one.user.id === me.id);
    return {
      address: {
        chat_id: String(chat.id),
        chat_type: chat.type === "private" ? "direct" : "group",
        topic_id: chat.is_forum && message_thread_id ? String(message_thread_id) : undefined,
      },
      id: String(message_id),
      sender: senderOf(from as User),
      text,
      mentioned: chat.type !== "private" && isNamed,
      quoted:
        quoted && !quoted.forum_topic_created
          ? {
              id: String(quoted.message_id),
              author: quoted.from?.username ?? quoted.from?.first_name ?? "unknown",
              text: quote?.text ?? quoted.text ?? quoted.caption ?? "",
            }
          : undefined,
      files: parts.flatMap(filesOf),
    };
  }

  async function press(inbox: Inbox, { id, from, message, data }: CallbackQuery): Promise<void> {
    if (!message || !data) return;
    const text = await inbox.press({
      chat_id: String(message.chat.id),
      isDirect: message.chat.type === "private",
      postId: String(message.message_id),
      sender: senderOf(from),
      data,
    });
    // Telegram refuses the answer to a press that has waited long.
    await api.answerCallbackQuery(id, { text }).catch(() => {});
  }

  async function poll(offset: number, signal: AbortSignal): Promise<Update[]> {
    const options = { offset, timeout: POLL_SEC, allowed_updates: ["message", "callback_query"] as const };
    for (let known = 0; ; ) {
      const updates = await api.getUpdates(options, signal as never);
      if (updates.length === 0) await sleep(IDLE_MS);
      // The rest of an album may still be on its way.
      if (updates.length <= known || !updates.at(-1)?.message?.media_group_id) return updates;
      known = updates.length;
      await sleep(media_group_delay_ms);
    }
  }

  return {
    dialect,
    maxLength: 4096,
    postGapMs: 50,
    async listen(inbox, signal) {
      const me = await api.getMe(signal as never);
      inbox.connected();
      for (let offset = 0; !signal.aborted; ) {
        const updates = await poll(offset, signal);
        const messages = updates.flatMap(({ message }) => message ?? []);
        for (const { message, callback_query, update_id } of updates) {
          const album = message?.media_group_id;
          const parts = messages.filter((one) => (album ? one.media_group_id === album : one === message));
          if (message?.from && parts[0] === message) await inbox.receive(incomingOf(parts, me));
          if (callback_query) await press(inbox, callback_query);
          offset = update_id + 1;
        }
      }
    },
    async post(place, post) {
      const message_id = Number(post.replyTo);
      const reply = message_id ? { reply_parameters: { message_id, allow_sending_without_reply: true } } : {};
      const sent = await api.sendMessage(place.chat_id, post.text, { ...threadOf(place), ...markupOf(post), ...reply });
      return String(sent.message_id);
    },
    edit: ({ chat_id }, id, post) => api.editMessageText(chat_id, Number(id), post.text, markupOf(post)),
    async upload(place, { filename, contentType, bytes }) {
      const send = (method: "sendPhoto" | "sendVoice" | "sendDocument"): Promise<unknown> =>
        api[method](place.chat_id, new InputFile(bytes, filename), threadOf(place));
      const isPhoto = /^image\/(png|jpeg|webp)/.test(contentType) && bytes.length <= MAX_PHOTO_BYTES;
      if (!isPhoto && !contentType.startsWith("audio/ogg")) return send("sendDocument");
      // A photo of an odd shape is refused, and so is a voice message to some people.
      return send(isPhoto ? "sendPhoto" : "sendVoice").catch((error) =>
        isRefusal(error) ? send("sendDocument") : Promise.reject(error),
      );
    },
    typing: { everyMs: 4000, show: (place) => api.sendChatAction(place.chat_id, "typing", threadOf(place)) },
    isRefusal,
    retryAfterMs: (error) =>
      error instanceof GrammyError && error.parameters.retry_after ? error.parameters.retry_after * 1000 : undefined,
  };
}
