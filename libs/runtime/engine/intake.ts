import { resolveModels } from "#core/config";
import { errorText } from "#core/protocol";
import { chooseLightModel } from "#core/routing";
import { beginTurn, type MessageItem, type Origin, type Prepared, refuse, say, senderOf } from "#core/turn";
import { retryTransient } from "#runtime/retry";
import type { ActivationWith } from "./activation.ts";
import { sessionModel } from "./model-choice.ts";
import { messageTooLong, RequestBuilder, type RequestServices } from "./request.ts";

/** Readies messages for the model: with a voice model configured, each recording becomes a line of text. */
export async function prepareMessages(
  activation: ActivationWith<"media" | "provider" | "log">,
  items: MessageItem[],
): Promise<Prepared[]> {
  const { session } = activation;
  const { model_name, echo_transcription } = session.config.voice;
  if (!model_name || items.every(({ media }) => media.length === 0)) {
    return items.map((item) => ({ item, content: item.content, media: item.media }));
  }

  const heard = await activation.runInterruptibly(
    (signal) =>
      Promise.all(
        items.map(({ media, origin }) => Promise.all(media.map((ref) => transcribe(activation, ref, origin, signal)))),
      ),
    items,
  );
  return items.map((item, index) => {
    const transcripts = heard[index] ?? [];
    const texts = transcripts.filter((text) => text !== undefined);
    if (echo_transcription) for (const text of texts) say(session, senderOf(item), `Transcript: ${text}`);
    const content = [item.content, ...texts.map((text) => `[voice: ${text}]`)].filter(Boolean).join("\n");
    return { item, content, media: item.media.filter((_, position) => transcripts[position] === undefined) };
  });
}

/** Undefined if the file is not audio or cannot be transcribed; it then stays with its message. */
async function transcribe(
  { services, session }: ActivationWith<"media" | "provider" | "log">,
  ref: string,
  { context, route }: Origin,
  signal: AbortSignal,
): Promise<string | undefined> {
  try {
    const info = await services.media.info(ref);
    if (info?.kind !== "audio") return undefined;
    const [endpoint] = resolveModels(session.config, { primary: session.config.voice.model_name, fallbacks: [] });
    const file = { bytes: await services.media.read(ref), filename: info.filename, contentType: info.contentType };
    const payer = { sessionKey: route.sessionKey, context, purpose: "transcription" } as const;
    return endpoint && ((await services.provider.transcribe(endpoint, file, { signal, payer })).trim() || undefined);
  } catch (error) {
    services.log.warn({ ref, cause: errorText(error) }, "a voice message was not transcribed");
    return undefined;
  }
}

/**
 * The first of `items` that one request can hold together; the rest wait. One that no request could hold is refused here,
 * since a turn that took it would name it in its answer without the model ever seeing it.
 */
export function thoseThatFit(
  { session, services }: ActivationWith<RequestServices>,
  items: MessageItem[],
): MessageItem[] {
  const [first] = items;
  if (!first || first.source === "system") return items;
  const builder = new RequestBuilder(
    services,
    session,
    sessionModel(services, session, first.origin.route.agentId).primary,
  );
  const messages = items.map(({ content, media }) => ({ role: "user" as const, content, media }));
  const fitting = items.filter((_, index) => builder.hasRoomFor(messages.slice(0, index + 1)));
  if (fitting.length > 0) return fitting;
  const { code, message } = messageTooLong();
  refuse(session, [first], code, message);
  return [];
}

export async function openTurnFor(
  { session, services }: ActivationWith<"log" | "counters">,
  [first, ...rest]: Prepared[],
  options: { skipSteering: boolean; skills?: string[] },
): Promise<void> {
  if (!first) return;
  const number = await retryTransient(services.log, "number a turn", () => services.counters.turn());
  const lightModel = chooseLightModel(session.config, {
    content: first.content,
    mediaCount: first.media.length,
    history: [...session.history],
  });
  beginTurn(session, [first, ...rest], {
    ...options,
    id: `${first.item.origin.route.agentId}-turn-${number}`,
    lightModel,
  });
}
