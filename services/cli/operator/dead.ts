import { Channel, KrillError } from "#core/protocol";
import { DeadLetters } from "#runtime/admin";
import { withNats } from "./deployment.ts";
import { oneLine, plural, printJson, printTable, runBatch, say } from "./output.ts";

function channelOf(flag: string | undefined): string | undefined {
  const { data, error } = Channel.optional().safeParse(flag);
  if (error) throw new KrillError("invalid_flag", `--channel is "${flag}". Give one token of a-z, 0-9, _ and -.`);
  return data;
}

export function list({ channel, limit, json }: { channel?: string; limit: number; json?: boolean }): Promise<void> {
  return withNats(async (nats) => {
    const { letters, total } = await new DeadLetters(nats).list({ limit, channel: channelOf(channel) });
    if (json) return printJson(letters);
    if (letters.length === 0) return say("There are no dead letters.");
    printTable(
      ["ID", "TIME", "CHANNEL", "CODE", "REASON", "BODY"],
      letters.map((letter) => [
        String(letter.id),
        letter.time.replace(/\.\d+/, ""),
        oneLine(letter.channel, 24),
        oneLine(letter.code, 32),
        oneLine(letter.reason, 60),
        oneLine(letter.body, 60),
      ]),
    );
    if (total > letters.length) say(`There are ${plural(total, "dead letter")} in all.`);
  });
}

export function show(id: number): Promise<void> {
  return withNats(async (nats) => printJson(await new DeadLetters(nats).get(id)));
}

export function replay(
  ids: number[],
  { all = false, channel, body, json }: { all?: boolean; channel?: string; body?: string; json?: boolean },
): Promise<void> {
  if (all === ids.length > 0) throw new KrillError("invalid_flag", "Give either ids from `krill dead list`, or --all.");
  if (body !== undefined && ids.length !== 1) throw new KrillError("invalid_flag", "--body needs exactly one id.");

  return withNats(async (nats) => {
    const dead = new DeadLetters(nats);
    const listed = all ? await dead.list({ limit: Number.POSITIVE_INFINITY, channel: channelOf(channel) }) : undefined;
    const items = listed?.letters.map(({ id }) => id).reverse() ?? ids;
    const run = (id: number): Promise<object> => dead.replay(id, body);
    await runBatch({ words: ["Replaying", "Replayed", "dead letter"], items, nameOf: String, run, json });
  });
}
