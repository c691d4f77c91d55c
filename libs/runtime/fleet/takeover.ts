import { every } from "#core/protocol";
import type { Nudges } from "#infra/nats";
import { type Answers, defineScript, type RedisClient, type Script } from "#infra/redis";

const BEATS = "krill:{fleet}:beats";
const BEAT_MS = 500;
const SILENT_MS = 800;
const ASK_MS = 500;
/** How long a process that answers on NATS, but cannot reach Redis, keeps its jobs. */
const CUT_OFF_MS = 120_000;
/** After an outage the others need this long to connect again, and until then their silence means nothing. */
const RECONNECT_MS = 2000;

interface Reclaimer {
  /** How many queues it serves. */
  queues: number;
  reclaim(answers: Answers, now: boolean): Promise<void>;
}

interface Dependencies {
  id: string;
  redis: RedisClient;
  nudges: Pick<Nudges, "ask" | "connection">;
  lockMs: number;
}

/**
 * Tells dead processes from slow ones, and takes back their jobs. A process is dead once both brokers say so: its beat
 * in Redis has stopped, and nothing listens for it on NATS. Either alone would also hold when that broker restarts.
 * A wrong verdict repeats a model call or gives up on a tool, and no more, because every write is fenced.
 */
export class Takeover {
  readonly #consumers: Reclaimer[] = [];
  readonly #beat: Script<string[]>;
  #stopBeating?: () => void;
  #answers: Answers = {};
  /** Since when each silent process has given no answer. */
  readonly #unansweredSince = new Map<string, number>();
  #beating = false;
  #judging = false;
  #beatAt?: number;
  #judgeFrom = 0;
  #connection?: string;
  #checkedAt = 0;
  #queues = 0;

  constructor(private readonly deps: Dependencies) {
    this.#beat = defineScript(deps.redis, [new URL("lua/beat.lua", import.meta.url)]);
    this.#connection = deps.nudges.connection;
  }

  /** The beat starts with the first consumer, and reaches Redis before that fetches a job. */
  watch(consumer: Reclaimer): void {
    this.#consumers.push(consumer);
    if (this.#stopBeating) return;
    this.#stopBeating = every(BEAT_MS, () => this.#tick());
    void this.#tick();
  }

  async leave(): Promise<void> {
    this.#stopBeating?.();
    const { redis, id } = this.deps;
    if (redis.status === "ready") await redis.zrem(BEATS, id).catch(() => {});
  }

  async #tick(): Promise<void> {
    if (this.#beating) return;
    this.#beating = true;
    const silent = await this.#beat([BEATS], [this.deps.id, SILENT_MS, CUT_OFF_MS]).catch(() => undefined);
    this.#beating = false;
    if (!silent) return;

    const now = performance.now();
    if (now - (this.#beatAt ?? now) > BEAT_MS + SILENT_MS || this.#lostNats()) this.#holdOff();
    this.#beatAt = now;
    if (this.#judging || now < this.#judgeFrom) return;
    this.#judging = true;
    await this.#judge(silent).catch(() => {}); // The next beat tries again.
    this.#judging = false;
  }

  /** For a process that was itself cut off from a broker. */
  #holdOff(): void {
    this.#judgeFrom = performance.now() + RECONNECT_MS;
    this.#connection = this.deps.nudges.connection;
    this.#unansweredSince.clear();
  }

  #lostNats(): boolean {
    const { connection } = this.deps.nudges;
    return connection === undefined || connection !== this.#connection;
  }

  /** A connection that has fallen silent still looks open. */
  async #hearsItself(): Promise<boolean> {
    return (await this.deps.nudges.ask(this.deps.id, ASK_MS)) === "alive";
  }

  async #judge(silent: string[]): Promise<void> {
    const { lockMs } = this.deps;
    for (const id of this.#unansweredSince.keys()) if (!silent.includes(id)) this.#unansweredSince.delete(id);
    // A queue that was not yet served at a verdict may hold the dead process's jobs too.
    const queues = this.#consumers.reduce((sum, consumer) => sum + consumer.queues, 0);
    if (queues !== this.#queues) this.#answers = {};
    this.#queues = queues;
    const due = performance.now() - this.#checkedAt >= lockMs / 4 - BEAT_MS / 2;
    const wasGone = (id: string): boolean => this.#answers[id] === "gone";
    if (!due && silent.every(wasGone)) return;

    const asked = await Promise.all(silent.map(async (id) => [id, await this.#ask(id)] as const));
    const deaf = this.#unansweredSince.size > 0 && !(await this.#hearsItself());
    if (deaf || this.#lostNats()) return this.#holdOff();
    const died = asked.some(([id, answer]) => answer === "gone" && !wasGone(id));
    const answers = Object.fromEntries(asked);
    if (due || died) {
      this.#checkedAt = performance.now();
      await Promise.all(this.#consumers.map((consumer) => consumer.reclaim(answers, died)));
    }
    this.#answers = answers;
  }

  /**
   * A process that is cut off from Redis has lost its locks already, so one late answer would cost it its jobs. It
   * gets about as long to answer as a frozen one has before its locks run out.
   */
  async #ask(id: string): Promise<Answers[string]> {
    const { nudges, lockMs } = this.deps;
    const since = this.#unansweredSince.get(id) ?? performance.now();
    const answer = await nudges.ask(id, ASK_MS);
    if (answer !== "no_answer") {
      this.#unansweredSince.delete(id);
      return answer;
    }
    this.#unansweredSince.set(id, since);
    return performance.now() - since < 0.75 * lockMs ? "alive" : answer;
  }
}

/** The same verdict on one process. `now` is by Redis's clock. One that is frozen counts once it has been forgotten. */
export async function isDead(
  { redis, nudges }: Pick<Dependencies, "redis" | "nudges">,
  id: string,
  now: number,
): Promise<boolean> {
  const beat = await redis.zscore(BEATS, id);
  return beat === null || (now - Number(beat) > SILENT_MS && (await nudges.ask(id, ASK_MS)) === "gone");
}
