// Finds the slips in `.security.yml`, each of which would leave something without its key. No value is quoted.
import type { Config, JsonSchema } from "./schema.ts";
import { SEARCH_ENGINES, UNSERVED_ENGINES } from "./tools-section.ts";
import { getPath, type Tree, withValues } from "./tree.ts";
import { unknownKeys } from "./warnings.ts";

const each = (names: readonly string[], schema: JsonSchema = {}): JsonSchema => ({
  type: "object",
  properties: Object.fromEntries(names.map((name) => [name, schema])),
});

export function securityFileWarnings(config: Config, security: Tree): string[] {
  const keys = each(["api_keys", "api_key"]);
  const counts = new Map<string, number>();
  const models = config.model_list.flatMap(({ model_name: name }) => {
    counts.set(name, (counts.get(name) ?? 0) + 1);
    return [name, `${name}:${(counts.get(name) ?? 0) - 1}`];
  });
  const tokens = (...names: string[]): JsonSchema => ({
    type: "object",
    properties: { ...each(names).properties, settings: each(names) },
  });
  const channels: JsonSchema = {
    type: "object",
    properties: { telegram: tokens("token"), discord: tokens("token"), slack: tokens("bot_token", "app_token") },
    additionalProperties: {},
  };
  const schema: JsonSchema = {
    type: "object",
    properties: {
      model_list: each(models, keys),
      web: each([...SEARCH_ENGINES, ...UNSERVED_ENGINES], keys),
      channel_list: channels,
      channels,
      skills: {},
    },
  };
  const filled = withValues(security);
  // A no-break space after the colon makes one text of a key and its value.
  const texts = models.filter((name) => typeof getPath(filled, ["model_list", name]) === "string");
  return [
    ...unknownKeys(filled, schema).map(({ message }) => showSpaces(message)),
    ...texts.map(
      (name) => `model_list.${name} must have keys such as api_keys, each with a plain space after its colon.`,
    ),
  ].map((message) => `.security.yml: ${message}`);
}

/** A no-break space looks like none, and joins a key to its value. So what follows one is left out. */
function showSpaces(message: string): string {
  return message.replace(/[^\S ].*(?= is ignored\.)/s, "<a no-break space>");
}
