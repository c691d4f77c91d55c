import type { ModelEndpoint } from "#core/config";
import type { Logger } from "#infra/telemetry";
import type { FailureKind } from "./classify.ts";
import { type Cooldown, isCooling, type ModelHealth, nextCooldown } from "./health.ts";

/** The health of the models of one call. It is advice: if its store is down, the call goes ahead without it. */
export class Availability {
  #known = new Map<string, Cooldown | undefined>();

  constructor(
    private readonly health: ModelHealth,
    private readonly log: Logger,
  ) {}

  /** Models that are cooling down go last rather than not at all, so that no outage outlasts its cause. */
  async order(models: ModelEndpoint[]): Promise<ModelEndpoint[]> {
    if (models.length < 2) return models;
    const ids = models.map(({ id }) => id);
    const cooldowns = await this.#orElse(this.health.cooldowns(ids), []);
    this.#known = new Map(ids.map((id, index) => [id, cooldowns[index]]));
    const now = Date.now();
    const rank = ({ id }: ModelEndpoint): number => Number(isCooling(this.#known.get(id), now));
    return models.toSorted((a, b) => rank(a) - rank(b));
  }

  /** Milliseconds until the model's `rpm` allows a request; 0 means that one has been counted. */
  async countRequest({ id, rpm }: ModelEndpoint): Promise<number> {
    return rpm > 0 ? this.#orElse(this.health.countRequest(id, rpm), 0) : 0;
  }

  async succeeded({ id }: ModelEndpoint): Promise<void> {
    if (this.#known.get(id)) await this.#orElse(this.health.setCooldown(id, undefined), undefined);
  }

  /** A failure during a cool-down is the same outage, and does not lengthen it. */
  async failed({ id }: ModelEndpoint, kind: FailureKind): Promise<void> {
    const now = Date.now();
    if (!this.#known.has(id) || isCooling(this.#known.get(id), now)) return;
    const cooldown = nextCooldown(this.#known.get(id), kind, now);
    this.#known.set(id, cooldown);
    await this.#orElse(this.health.setCooldown(id, cooldown), undefined);
  }

  #orElse<T>(operation: Promise<T>, fallback: T): Promise<T> {
    return operation.catch((err: unknown) => {
      this.log.warn({ err }, "model health is unavailable");
      return fallback;
    });
  }
}
