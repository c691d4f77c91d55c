import { resolveModels } from "#core/config";
import { errorText } from "#core/protocol";
import { chooseLightModel } from "#core/routing";
import { beginTurn, type MessageLetter, type Prepared, say, senderOf } from "#core/turn";
import { persist } from "#runtime/retry";
import type { Activation } from "./activation.ts";

/** Readies messages for the model: with a voice model configured, each recording becomes a line of text. */
export async function prepareMessages(activation: Activation, letters: MessageLetter[]): Promise<Prepared[]> {
  const { session } = activation;
  const { model_name, echo_transcription } = session.config.voice;
  if (!model_name || letters.every(({ media }) => media.length === 0)) {
    return letters.map((letter) => ({ letter, content: letter.content, media: letter.media }));
  }

  const heard = await activation.attend(
    (signal) =>
      Promise.all(letters.map(({ media }) => Promise.all(media.map((ref) => transcribe(activation, ref, signal))))),
    letters,
  );
  return letters.map((letter, index) => {
    const transcripts = heard[index] ?? [];
    const texts = transcripts.filter((text) => text !== undefined);
    if (echo_transcription) for (const text of texts) say(session, senderOf(letter), `Transcript: ${text}`);
    const content = [letter.content, ...texts.map((text) => `[voice: ${text}]`)].filter(Boolean).join("\n");
    return { letter, content, media: letter.media.filter((_, position) => transcripts[position] === undefined) };
  });
}

/** Undefined if the file is not audio or cannot be transcribed; it then stays with its message. */
async function transcribe(
  { kit, session, runtime }: Activation,
  ref: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  try {
    const info = await kit.media.info(ref);
    if (info?.kind !== "audio") return undefined;
    const [endpoint] = resolveModels(session.config, { primary: session.config.voice.model_name, fallbacks: [] });
    const file = { bytes: await kit.media.read(ref), filename: info.filename, contentType: info.contentType };
    return endpoint && ((await kit.provider.transcribe(endpoint, file, signal)).trim() || undefined);
  } catch (error) {
    runtime.log.warn({ ref, cause: errorText(error) }, "a voice message was not transcribed");
    return undefined;
  }
}

export async function openTurnFor(
  { session, runtime }: Activation,
  [first, ...rest]: Prepared[],
  options: { skipSteering: boolean; skills?: string[] },
): Promise<void> {
  if (!first) return;
  const number = await persist(runtime.log, "number a turn", () => runtime.counters.turn());
  const lightModel = chooseLightModel(session.config, {
    content: first.content,
    mediaCount: first.media.length,
    history: [...session.history],
  });
  beginTurn(session, [first, ...rest], {
    ...options,
    id: `${first.letter.origin.route.agentId}-turn-${number}`,
    lightModel,
  });
}
