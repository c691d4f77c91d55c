// The entries of `channel_list` that `krill bridge` serves. A faulty entry stops only itself.
import { z } from "zod";
import { CHANNEL_PATTERN, describeIssues, errorText, isObject } from "#core/protocol";
import { type Env, readVariable } from "./environment.ts";
import { type SecretReader, strings } from "./secrets.ts";
import { getPath, type Tree } from "./tree.ts";

/** The tokens that each type needs. */
const TOKENS = { telegram: ["token"], slack: ["bot_token", "app_token"], discord: ["token"] } as const;
type ChannelType = keyof typeof TOKENS;

const word = z.string().trim().default("");
const words = (item: z.ZodType<string>): z.ZodType<string[]> =>
  z.preprocess((value) => [value ?? []].flat(), z.array(item)).transform((items) => items.filter(Boolean));

// JSON rounds a number as long as Discord's ids, and the rounded one may be somebody else's.
const sender = z
  .union([z.string(), z.int()], { error: "must be a string; put a long id in quotes" })
  .transform((id) => String(id).trim());

const Entry = z.object({
  allow_from: words(sender),
  group_trigger: z.object({ mention_only: z.boolean().default(false), prefixes: words(z.string()) }),
  placeholder: z.object({ enabled: z.boolean(), text: words(z.string().trim()) }),
  settings: z.object({
    token: word,
    bot_token: word,
    app_token: word,
    base_url: word
      .refine((url) => !url || /^https?:$/.test(URL.parse(url)?.protocol ?? ""), "must be an http:// or https:// URL")
      .transform((url) => url.replace(/\/+$/, "")),
    proxy: word,
    media_group_delay_ms: z
      .number()
      .default(0)
      .transform((ms) => (ms > 0 ? ms : 500)),
  }),
});

export type ChannelConfig = z.infer<typeof Entry> & {
  /** The channel that its messages travel on. */
  name: string;
  type: ChannelType;
};

export interface Channels {
  channels: ChannelConfig[];
  warnings: string[];
}

const tree = (value: unknown): Tree => (isObject(value) ? value : {});
const isServed = (type: string): type is ChannelType => Object.hasOwn(TOKENS, type);

/** The entry in version 3's shape, with the tokens of `.security.yml` and then the environment laid over it. */
function gather(key: string, type: ChannelType, entry: Tree, security: Tree, env: Env): Tree {
  const variable = (name: string): string | undefined =>
    readVariable(env, `CHANNELS_${key}_${name}`.toUpperCase().replaceAll("-", "_"))?.value.trim();
  const settings = { ...entry, ...tree(entry.settings) };
  const stored = [tree(getPath(security, ["channel_list", key])), tree(getPath(security, ["channels", key]))];
  for (const name of [...TOKENS[type], "base_url", "proxy"]) {
    const kept = stored.flatMap((one) => [tree(one.settings)[name], one[name]]);
    settings[name] = strings([variable(name), kept, settings[name]])[0];
  }
  // A token in the environment is enough, unless the channel is switched off.
  const enabled =
    variable("enabled")?.match(/^(1|t|true|yes|on)$|/i)?.[0] ?? entry.enabled ?? variable(TOKENS[type][0]);
  return {
    enabled: Boolean(enabled),
    allow_from: variable("allow_from")?.split(",") ?? entry.allow_from,
    group_trigger: {
      ...tree(entry.group_trigger),
      mention_only: tree(entry.group_trigger).mention_only || settings.mention_only,
      prefixes: tree(entry.group_trigger).prefixes ?? settings.group_trigger_prefix,
    },
    placeholder: {
      enabled: type === "telegram",
      ...tree(entry.placeholder),
      ...(type === "slack" && { enabled: false }),
    },
    settings,
  };
}

function readChannel(key: string, type: ChannelType, fields: Tree, reader: SecretReader): ChannelConfig {
  const parsed = Entry.safeParse(fields);
  if (!parsed.success) throw new Error(`${describeIssues(parsed.error)}.`);
  const { settings, placeholder } = parsed.data;
  for (const token of TOKENS[type]) {
    if (!settings[token]) throw new Error(`it has no ${token}. Set settings.${token}, here or in .security.yml.`);
    settings[token] = reader.read(settings[token]);
  }
  if (placeholder.text.length === 0) placeholder.text = ["Thinking…"];
  // PicoClaw's session keys have the entry's name for Telegram, and the type for the others.
  const name = type === "telegram" ? key.trim().toLowerCase() : type;
  if (!CHANNEL_PATTERN.test(name)) throw new Error("its name must be one token of a-z, 0-9, _ and -.");
  return { ...parsed.data, name, type };
}

export function readChannels(list: Tree | undefined, security: Tree, reader: SecretReader, env: Env): Channels {
  const channels: ChannelConfig[] = [];
  const warnings: string[] = [];
  for (const key of new Set([...Object.keys(list ?? {}), ...Object.keys(TOKENS)])) {
    const warn = (text: string): void => void warnings.push(`channel_list.${key} ${text}`);
    const entry = tree(list?.[key]);
    const type = String(entry.type || key).toLowerCase();
    if (!isServed(type)) {
      const served = Object.keys(TOKENS).join(", ");
      if (entry.enabled)
        warn(`is enabled, but the bridge serves only ${served}. Connect ${type} through NATS or HTTP.`);
      continue;
    }
    const fields = gather(key, type, entry, security, env);
    if (!fields.enabled) continue;
    try {
      const channel = readChannel(key, type, fields, reader);
      if (channels.some(({ name }) => name === channel.name))
        throw new Error(`another entry is the channel "${channel.name}" already.`);
      channels.push(channel);
      if (channel.allow_from.length === 0) warn('lets anybody use the agent. Set allow_from to your id, or to "*".');
      if (entry.reasoning_channel_id) warn("has a reasoning_channel_id, which is not served.");
      if (getPath(fields, ["settings", "streaming", "enabled"]))
        warn("has streaming on, but answers are posted whole.");
    } catch (error) {
      warn(`is enabled, but is not served: ${errorText(error)}`);
    }
  }
  return { channels, warnings };
}
