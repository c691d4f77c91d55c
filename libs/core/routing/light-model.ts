import type { Config } from "#core/config";
import { type ChatMessage, cutCodePoints } from "#core/protocol";

export interface Prompted {
  content: string;
  mediaCount: number;
  history: readonly ChatMessage[];
}

const MENTIONS_MEDIA = /data:(image|audio|video)\/|\.(jpe?g|png|gif|webp|bmp|mp3|wav|ogg|m4a|flac|mp4|avi|mov|webm)/i;

/** The light model's name, if routing is on and the message is simple enough for it. */
export function chooseLightModel(config: Config, message: Prompted): string | undefined {
  const { enabled, light_model, threshold } = config.agents.defaults.routing;
  return enabled && light_model && complexity(message) < threshold ? light_model : undefined;
}

/**
 * From 0 to 1, by shape and not by words, so that it works in any language. The weights are PicoClaw's, so that a
 * tuned threshold keeps its meaning. They are summed as hundredths, which compare exactly.
 */
export function complexity({ content, mediaCount, history }: Prompted): number {
  if (mediaCount > 0 || MENTIONS_MEDIA.test(content)) return 1;
  const tokens = Math.floor([...cutCodePoints(content, 1000)].length / 3);
  const recentCalls = history.slice(-6).flatMap((message) => message.tool_calls ?? []).length;

  const length = tokens > 200 ? 35 : tokens > 50 ? 15 : 0;
  const code = content.split("```", 3).length === 3 ? 40 : 0;
  const tools = recentCalls > 3 ? 25 : recentCalls > 0 ? 10 : 0;
  const depth = history.length > 10 ? 10 : 0;
  return Math.min(100, length + code + tools + depth) / 100;
}
