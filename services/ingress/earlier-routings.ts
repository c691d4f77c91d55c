import type { Config } from "#core/config";
import { parseJson } from "#core/protocol";
import { writeEvenIfFull } from "#infra/redis";
import type { Runtime } from "#runtime/process";

const KEY = "krill:routings";
const REFRESH_MS = 60_000;
/** As long as a session remembers an id. */
const KEPT_MS = 24 * 3_600_000 + REFRESH_MS;

/** The part of the config that picks a message's session. */
function routingOf({ session, agents }: Config): string {
  const list = agents.list.map((agent) => ({ id: agent.id, default: agent.default }));
  return JSON.stringify({ format: 1, session, agents: { list, dispatch: agents.dispatch } });
}

/**
 * The ways of routing that were in force during the last day. Ids are kept with their session, so after a change a
 * repeated message must be looked for where it went the first time. With no change this costs a message nothing.
 */
export class EarlierRoutings {
  configs: Config[] = [];

  constructor(private readonly runtime: Pick<Runtime, "settings" | "redis" | "fleet">) {}

  async start(): Promise<void> {
    const { settings, redis } = this.runtime;
    const refresh = (config: Config): Promise<void> => this.#refresh(config).catch(() => {});
    settings.onReload(({ config }) => refresh(config));
    setInterval(() => redis.status === "ready" && refresh(settings.current.config), REFRESH_MS).unref();
    await refresh(settings.current.config);
  }

  async #refresh(config: Config): Promise<void> {
    const { redis, fleet } = this.runtime;
    const [current, now] = [routingOf(config), fleet.clock.now()];
    const [stored] = await Promise.all([
      redis.zrangebyscore(KEY, now - KEPT_MS, "+inf"),
      redis.zremrangebyscore(KEY, 0, now - KEPT_MS),
      writeEvenIfFull(redis, "ZADD", KEY, now, current),
    ]);
    this.configs = stored.flatMap((json) => {
      const { format, session, agents } = Object(parseJson(json));
      return json === current || format !== 1 ? [] : { ...config, session, agents: { ...config.agents, ...agents } };
    });
  }
}
