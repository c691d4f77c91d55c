import { onTestFinished } from "vitest";
import { Toolbox, type ToolContext } from "#agent/tools";
import { resolveAgent } from "#core/config";
import { Launcher, toolRoot } from "#infra/sandbox";
import { MediaStore } from "#infra/storage";
import { silentLogger } from "#infra/telemetry";
import { scratchHome } from "./scratch-home.ts";

/** The smallest PNG: one pixel. */
export const PIXEL = Buffer.from(
  "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==",
  "base64",
);

/** A real toolbox on a scratch home. `run` gives a tool's result and `text` only what the model reads. */
export async function testToolbox(config: Parameters<typeof scratchHome>[0] = {}, onChange?: () => void) {
  const scratch = await scratchHome(config);
  const { settings } = scratch;
  const media = new MediaStore(settings);
  const launcher = await Launcher.create(settings, silentLogger);
  const toolbox = await Toolbox.open({ settings, launcher, media, log: silentLogger, onChange });
  onTestFinished(() => toolbox.close());

  const agent = resolveAgent(settings.config, "main");
  const context = { channel: "slack", chat_id: "42" };
  const run = (name: string, args: unknown, { sessionKey = "sk_v1_a", ...rest }: Partial<ToolContext> = {}) =>
    toolbox.run(name, args, {
      agent,
      root: toolRoot(settings.config, agent, { context, route: { sessionKey } }),
      sessionKey,
      turnId: "turn",
      callId: "call",
      context,
      signal: new AbortController().signal,
      spawnSubTurn: () => Promise.reject(new Error("This test expects no SubTurn.")),
      ...rest,
    });
  const text = async (...call: Parameters<typeof run>) => (await run(...call)).for_llm;
  return { ...scratch, media, toolbox, run, text };
}
