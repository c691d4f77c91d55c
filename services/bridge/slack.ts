// Slack, in Socket Mode. Slack sends an event again until its envelope is acknowledged.
import { SocketModeClient } from "@slack/socket-mode";
import { ErrorCode, type KnownBlock, type Logger, LogLevel, WebClient } from "@slack/web-api";
import { z } from "zod";
import type { ChannelConfig } from "#core/config";
import { errorCode } from "#core/protocol";
import { dispatcherFor, proxyFor } from "#infra/proxy";
import { platformFetch } from "./fetch.ts";
import { breakFences, type Dialect, escapeAngles, quoteLines } from "./format.ts";
import type { Inbox, Incoming, Platform, Post } from "./platform.ts";

/** Slack's errors that say nothing against the request itself. */
const PASSING = /internal_error|fatal_error|service_unavailable|request_timeout|rate_?limited|_auth|token_|inactive/;

export const dialect: Dialect = {
  // Every mention is written in angle brackets.
  escape: escapeAngles,
  bold: (inner) => `*${inner}*`,
  italic: (inner) => `_${inner}_`,
  strike: (inner) => `~${inner}~`,
  quote: quoteLines,
  code: (text) => `\`${escapeAngles(text).replaceAll("`", "ˋ")}\``,
  block: (text) => `\`\`\`\n${breakFences(escapeAngles(text))}\n\`\`\``,
  link: (url, label) => `<${escapeAngles(url).replaceAll("|", "%7C")}${label ? `|${label}` : ""}>`,
};

const File = z.object({
  name: z.string().nullish(),
  mimetype: z.string().optional(),
  size: z.number().optional(),
  url_private_download: z.string().default(""),
});

/** A person's message. One that mentions the bot may come as both types. */
const MessageEvent = z.object({
  type: z.enum(["message", "app_mention"]),
  subtype: z.literal("file_share").optional(),
  bot_id: z.null().optional(),
  user: z.string(),
  channel: z.string(),
  ts: z.string(),
  thread_ts: z.string().optional(),
  text: z.string().default(""),
  files: z.array(File).default([]),
});

const ButtonPress = z.object({
  type: z.literal("block_actions"),
  user: z.object({ id: z.string() }),
  channel: z.object({ id: z.string() }),
  message: z.object({ ts: z.string(), thread_ts: z.string().optional() }),
  actions: z.tuple([z.object({ value: z.string() })]),
});

const plainText = (text: string): string =>
  text
    .replace(/<((?:https?|mailto):[^|>]*)(?:\|([^>]*))?>/g, (_, url: string, label?: string) =>
      label && !url.endsWith(label) ? `${label} (${url})` : (label ?? url),
    )
    .replaceAll("&lt;", "<")
    .replaceAll("&gt;", ">")
    .replaceAll("&amp;", "&");

function blocksOf({ text, buttons }: Post): KnownBlock[] {
  if (!buttons) return [];
  const elements = buttons.map(({ label, data }) => ({
    type: "button" as const,
    text: { type: "plain_text" as const, text: label },
    action_id: label,
    value: data,
  }));
  // Without `verbatim`, Slack makes a mention of a plain "@channel".
  return [
    { type: "section", text: { type: "mrkdwn", text, verbatim: true } },
    { type: "actions", elements },
  ];
}

/** The libraries would print lines that are not JSON. What matters reaches the bridge as an error. */
const ignore = (): void => {};
const logger: Logger = {
  ...{ debug: ignore, info: ignore, warn: ignore, error: ignore, setLevel: ignore, setName: ignore },
  getLevel: () => LogLevel.ERROR,
};

export function slack({ bot_token, app_token, base_url, proxy }: ChannelConfig["settings"]): Platform {
  const api = new URL(`${(base_url || "https://slack.com").replace(/\/api$/, "")}/api/`);
  const fetch = platformFetch(proxy);
  const options = { slackApiUrl: api.href, fetch, retryConfig: { retries: 0 }, rejectRateLimitedCalls: true };
  const web = new WebClient(bot_token, { ...options, logger });

  async function download(address: string): Promise<Response> {
    const { origin } = new URL(address);
    if (origin !== api.origin && !/^https:\/\/[\w.-]+\.slack\.com$/.test(origin)) {
      throw new Error(`${origin} is not Slack's, so it is not sent the token`);
    }
    return fetch(address, { headers: { authorization: `Bearer ${bot_token}` } });
  }

  function incomingOf(event: z.infer<typeof MessageEvent>, team: string, me: string): Incoming {
    const text = event.text.replace(new RegExp(`<@${me}(\\|[^>]*)?>`, "g"), "");
    const isDirect = event.channel.startsWith("D");
    return {
      address: {
        chat_id: event.channel,
        chat_type: isDirect ? "direct" : "channel",
        topic_id: event.thread_ts,
        account: team,
        space_type: "workspace",
        space_id: team,
      },
      id: event.ts,
      sender: { id: event.user },
      text: plainText(text),
      // Read from the text, so that it does not matter which of the two events comes first.
      mentioned: !isDirect && text !== event.text,
      files: event.files.map(({ name, mimetype, size, url_private_download }) => ({
        name: name ?? "file",
        type: mimetype,
        size,
        download: () => download(url_private_download),
      })),
    };
  }

  async function press(inbox: Inbox, { user, channel, message, actions }: z.infer<typeof ButtonPress>): Promise<void> {
    const [chat_id, data] = [channel.id, actions[0].value];
    const text = await inbox.press({ chat_id, isDirect: chat_id[0] === "D", postId: message.ts, sender: user, data });
    web.chat.postEphemeral({ channel: chat_id, user: user.id, thread_ts: message.thread_ts, text }).catch(ignore);
  }

  return {
    dialect,
    maxLength: 40_000,
    postGapMs: 1000,
    async listen(inbox, signal) {
      const { team_id = "", user_id = "" } = await web.auth.test();
      const through = proxyFor(api, proxy || undefined);
      const socket = new SocketModeClient({
        appToken: app_token,
        // The library's own reconnection throws where nothing can catch it.
        autoReconnectEnabled: false,
        clientOptions: { ...options },
        dispatcher: through && (await dispatcherFor(through)),
        logger,
      });
      const take = async (body: { event?: unknown } | undefined): Promise<void> => {
        const [event, pressed] = [MessageEvent.safeParse(body?.event).data, ButtonPress.safeParse(body).data];
        if (event && event.user !== user_id) await inbox.receive(incomingOf(event, team_id, user_id));
        if (pressed) await press(inbox, pressed);
      };
      let stop = ignore;
      try {
        await new Promise<void>((resolve, reject) => {
          stop = resolve;
          signal.addEventListener("abort", stop);
          signal.throwIfAborted();
          socket.on("slack_event", ({ body, ack }) => take(body).then(() => ack().catch(ignore), reject));
          // Slack ends each connection after some hours, and the bridge then opens the next.
          socket.start().then(() => {
            socket.once("disconnected", resolve);
            inbox.connected();
          }, reject);
        });
      } finally {
        signal.removeEventListener("abort", stop);
        socket.disconnect().catch(ignore);
      }
    },
    async post({ chat_id, topic_id }, post) {
      const blocks = post.buttons && blocksOf(post);
      const thread_ts = topic_id ?? post.replyTo;
      return (await web.chat.postMessage({ channel: chat_id, thread_ts, text: post.text, blocks })).ts ?? "";
    },
    edit: ({ chat_id }, ts, post) =>
      web.chat.update({ channel: chat_id, ts, text: post.text, blocks: blocksOf(post), parse: "none" }),
    upload({ chat_id, topic_id }, { filename, bytes }) {
      const upload = { channel_id: chat_id, filename, file: Buffer.from(bytes) };
      return web.filesUploadV2(topic_id ? { ...upload, thread_ts: topic_id } : upload);
    },
    mark: ({ chat_id }, timestamp, state) =>
      web.reactions.add({ channel: chat_id, timestamp, name: state === "seen" ? "eyes" : "white_check_mark" }),
    isRefusal: (error) => errorCode(error) === ErrorCode.PlatformError && !PASSING.test(Object(error).data?.error),
    retryAfterMs: (error) =>
      errorCode(error) === ErrorCode.RateLimitedError ? Object(error).retryAfter * 1000 : undefined,
  };
}
