import type { Stack } from "../support/stack.ts";

/** A reply that came this long before a kill began may not have been booked yet. */
const UNBOOKED_MS = 2000;

/** What the model billed. Each call's number travels in its reasoning tokens, so a record names its call. */
export class Bill {
  readonly calls = new Map<number, { tokens: number; at: number }>();
  readonly kills: { from: number; to: number }[] = [];
  refusals = 0;

  charge(prompt_tokens: number) {
    const number = this.calls.size + 1;
    this.calls.set(number, { tokens: prompt_tokens + 10, at: Date.now() });
    const completion_tokens_details = { reasoning_tokens: number };
    return { prompt_tokens, completion_tokens: 10, total_tokens: prompt_tokens + 10, completion_tokens_details };
  }

  /** Runs a fault, and notes its time if a worker did not live through it. */
  async during(stack: Stack, fault: () => Promise<unknown>) {
    const [from, workers] = [Date.now(), [...stack.running("turn-worker"), ...stack.running("subturn")]];
    await fault();
    if (workers.some(({ alive }) => !alive)) this.kills.push({ from: from - UNBOOKED_MS, to: Date.now() });
  }

  /** A call that Krill itself stopped has a record with no tokens, as a refused one has. */
  compare(records: any[]) {
    const unique = [...new Map(records.map((record) => [record.id, record])).values()];
    const unrecorded = new Map(this.calls);
    const wrong = unique.filter(({ total_tokens, reasoning_tokens: number }) => {
      const billed = unrecorded.get(number)?.tokens ?? 0;
      unrecorded.delete(number);
      return total_tokens !== billed;
    });
    const lost = [...unrecorded.values()].filter(
      ({ at }) => !this.kills.some(({ from, to }) => at >= from && at <= to),
    );
    const stopped = Math.max(unique.filter(({ total_tokens }) => total_tokens === 0).length - this.refusals, 0);
    const faults = [
      ...wrong.map((record) => `billed otherwise, or recorded twice: ${JSON.stringify(record)}`),
      ...(lost.length > stopped ? [`${lost.length - stopped} calls have no record, and no kill was near`] : []),
    ];
    return { faults, billedCalls: this.calls.size, unrecordedCalls: unrecorded.size };
  }
}

/** By sequence number: a cluster may give a consumer to a node that has just died, and it would never deliver. */
export async function usageRecords({ nats }: Stack) {
  const { streams } = await nats.jetstreamManager();
  const { first_seq, messages } = (await streams.info("KRILL_USAGE")).state;
  const records: any[] = [];
  while (records.length < messages) {
    const page = Array.from({ length: Math.min(messages - records.length, 200) }, (_, index) =>
      streams.getMessage("KRILL_USAGE", { seq: first_seq + records.length + index }),
    );
    records.push(...(await Promise.all(page)).map((stored) => stored.json()));
  }
  return records;
}
