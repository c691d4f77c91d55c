// Discord, through its gateway. It has no acknowledgements: what is written while no bridge is connected is not sent.
import {
  API,
  type APIInteraction,
  type APIUser,
  ButtonStyle,
  ComponentType,
  GatewayDispatchEvents,
  GatewayIntentBits,
  type GatewayMessageCreateDispatchData,
  InteractionType,
  MessageFlags,
  MessageType,
} from "@discordjs/core";
import { DiscordAPIError, REST } from "@discordjs/rest";
import { WebSocketManager, WebSocketShardEvents } from "@discordjs/ws";
import type { ChannelConfig } from "#core/config";
import { platformFetch } from "./fetch.ts";
import { breakFences, type Dialect, quoteLines } from "./format.ts";
import type { Inbox, Incoming, Platform, Post, Sender } from "./platform.ts";

const INTENTS = GatewayIntentBits.GuildMessages | GatewayIntentBits.DirectMessages | GatewayIntentBits.MessageContent;

export const dialect: Dialect = {
  escape: (text) => text.replace(/[\\*_~`|<>[\]#]/g, "\\$&").replace(/@(?=everyone|here)/g, "@\u200b"),
  bold: (inner) => `**${inner}**`,
  italic: (inner) => `*${inner}*`,
  strike: (inner) => `~~${inner}~~`,
  quote: quoteLines,
  code: (text) => (text.includes("`") ? `\`\` ${breakFences(text)} \`\`` : `\`${text}\``),
  block: (text, language) => `\`\`\`${language}\n${breakFences(text)}\n\`\`\``,
  link: (url, label) => (label ? `[${label}](${url.replaceAll(")", "%29")})` : url),
};

const senderOf = ({ id, username, global_name }: APIUser): Sender => ({ id, username, name: global_name ?? username });

function bodyOf({ text, buttons = [] }: Post): object {
  const row = buttons.map(({ label, data }) => ({
    type: ComponentType.Button,
    style: ButtonStyle.Secondary,
    label,
    custom_id: data,
  }));
  const components = row.length > 0 ? [{ type: ComponentType.ActionRow, components: row }] : [];
  return { content: text, components, allowed_mentions: { parse: [] } };
}

export function discord({ token, base_url, proxy }: ChannelConfig["settings"]): Platform {
  const fetch = platformFetch(proxy);
  const root = `${(base_url || "https://discord.com").replace(/\/api$/, "")}/api`;
  // The library keeps to Discord's rate limits by itself.
  const rest = new REST({ api: root, makeRequest: fetch as never, retries: 0, timeout: 60_000 }).setToken(token);
  const { channels, interactions, users } = new API(rest);

  function incomingOf(message: GatewayMessageCreateDispatchData, me: string): Incoming {
    const { guild_id, referenced_message: quoted } = message;
    return {
      address: guild_id
        ? { chat_id: message.channel_id, chat_type: "channel", space_type: "guild", space_id: guild_id }
        : { chat_id: message.channel_id, chat_type: "direct" },
      id: message.id,
      sender: senderOf(message.author),
      text: message.content.replace(new RegExp(`<@!?${me}>`, "g"), ""),
      mentioned: Boolean(guild_id) && message.mentions.some(({ id }) => id === me),
      quoted: quoted ? { id: quoted.id, author: quoted.author.username, text: quoted.content } : undefined,
      files: message.attachments.map(({ filename, content_type, size, url }) => ({
        name: filename,
        type: content_type,
        size,
        download: () => fetch(url),
      })),
    };
  }

  async function press(inbox: Inbox, interaction: APIInteraction): Promise<void> {
    const user = interaction.member?.user ?? interaction.user;
    if (interaction.type !== InteractionType.MessageComponent || !user) return;
    const content = await inbox.press({
      chat_id: interaction.message.channel_id,
      isDirect: !interaction.guild_id,
      postId: interaction.message.id,
      sender: senderOf(user),
      data: interaction.data.custom_id,
    });
    // Discord refuses an answer after three seconds.
    await interactions
      .reply(interaction.id, interaction.token, { content, flags: MessageFlags.Ephemeral })
      .catch(() => {});
  }

  return {
    dialect,
    maxLength: 2000,
    postGapMs: 1000,
    async listen(inbox, signal) {
      // The library forgets a token that was refused once.
      rest.setToken(token);
      const me = (await users.getCurrent()).id;
      const gateway = new WebSocketManager({ token, intents: INTENTS as GatewayIntentBits, rest });
      let stop = (): void => {};
      try {
        await new Promise<void>((resolve, reject) => {
          stop = resolve;
          signal.addEventListener("abort", stop);
          signal.throwIfAborted();
          gateway.on(WebSocketShardEvents.Error, reject);
          gateway.on(WebSocketShardEvents.Dispatch, ({ t, d }) => {
            if (t === GatewayDispatchEvents.InteractionCreate) press(inbox, d).catch(reject);
            if (t !== GatewayDispatchEvents.MessageCreate || d.author.bot) return;
            if (d.type === MessageType.Default || d.type === MessageType.Reply)
              inbox.receive(incomingOf(d, me)).catch(reject);
          });
          gateway.connect().then(inbox.connected, reject);
        });
      } finally {
        signal.removeEventListener("abort", stop);
        await gateway.destroy();
      }
    },
    async post({ chat_id }, post) {
      const message_reference = post.replyTo ? { message_id: post.replyTo, fail_if_not_exists: false } : undefined;
      // For a few minutes, Discord drops a post whose nonce it has seen.
      const once = post.key ? { nonce: post.key.slice(0, 25), enforce_nonce: true } : {};
      return (await channels.createMessage(chat_id, { ...bodyOf(post), ...once, message_reference })).id;
    },
    edit: ({ chat_id }, id, post) => channels.editMessage(chat_id, id, bodyOf(post)),
    upload: ({ chat_id }, { filename, contentType, bytes }) =>
      channels.createMessage(chat_id, { files: [{ name: filename, contentType, data: Buffer.from(bytes) }] }),
    typing: { everyMs: 8000, show: ({ chat_id }) => channels.showTyping(chat_id) },
    isRefusal: (error) => error instanceof DiscordAPIError && error.status !== 401,
  };
}
