import { setTimeout as sleep } from "node:timers/promises";
import { EVERYONE, type Nudges } from "#infra/nats";
import { defineScript, type RedisClient, writeEvenIfFull } from "#infra/redis";

const REVISION = "krill:{fleet}:config-revision";
const REPORT = [new URL("lua/report-reload.lua", import.meta.url)];
const NUDGE = "reload";
const OUTCOMES_KEPT_SEC = 300;
/** Reloading restarts every hook and MCP server, so an unchanged config is not reloaded more often than this. */
const UNCHANGED_MS = 2000;
const LOOK_MS = 50;

const outcomesOf = (revision: string): string => `krill:{fleet}:reload:${revision}`;

/** Has every process read its config again, and hears what came of it. */
export class Reloads {
  #revision: string | null = null;
  #reload: () => Promise<string | undefined> = async () => undefined;

  constructor(
    private readonly redis: RedisClient,
    private readonly nudges: Nudges,
    private readonly id: string,
  ) {}

  /** `reload` resolves to why it failed, if it did. */
  async serve(reload: () => Promise<string | undefined>): Promise<void> {
    this.#reload = reload;
    this.#revision = await this.redis.get(REVISION);
    // It has just read the config, and may be asked after a revision that came before it.
    if (this.#revision) await this.#report(this.#revision).catch(() => {});
    this.nudges.on(NUDGE, () => void this.check().catch(() => {}));
  }

  /** Reloads if any process has asked for it since the last time. Call it now and then, in case a nudge was lost. */
  async check(): Promise<void> {
    const latest = await this.redis.get(REVISION);
    const isNew = latest !== null && latest !== this.#revision;
    this.#revision = latest;
    if (!isNew) return;
    this.#reload()
      .then((failure) => this.#report(latest, failure))
      .catch(() => {});
  }

  async #report(revision: string, failure = ""): Promise<void> {
    await defineScript(this.redis, REPORT)([outcomesOf(revision)], [this.id, failure, OUTCOMES_KEPT_SEC]);
  }

  /** Returns the revision to wait for. */
  async ask(configHash: string): Promise<string> {
    const latest = (await this.redis.get(REVISION)) ?? "";
    const isRepeat = latest.endsWith(configHash) && Math.abs(Date.now() - Number.parseInt(latest, 10)) < UNCHANGED_MS;
    if (isRepeat) return latest;
    const revision = `${Date.now()}-${configHash}`;
    await writeEvenIfFull(this.redis, "SET", REVISION, revision);
    this.nudges.send(EVERYONE, NUDGE);
    return revision;
  }

  /** By id, why each process failed; empty if it did not. One that has not answered when `signal` fires is missing. */
  async outcomes(
    revision: string,
    expected: () => Promise<string[]>,
    signal: AbortSignal,
  ): Promise<Record<string, string>> {
    for (let waitedFor = revision; ; await sleep(LOOK_MS)) {
      const [outcomes, ids] = await Promise.all([this.redis.hgetall(outcomesOf(waitedFor)), expected()]);
      if (signal.aborted || ids.every((id) => id in outcomes)) return outcomes;
      // A process may skip straight to a later revision.
      waitedFor = (await this.redis.get(REVISION)) ?? waitedFor;
    }
  }
}
