import { type Config, hasSpendingCap, isPublic } from "#core/config";
import type { Logger } from "#infra/telemetry";
import type { Fleet } from "#runtime/fleet";
import { retryTransient } from "#runtime/retry";

/** Refuses a config whose promises an older process in the fleet would not keep. */
export async function checkSafeguards(config: Config, fleet: Fleet, log: Logger): Promise<void> {
  await retryTransient(log, "reach Redis", async () => {
    if (isPublic(config)) await fleet.requireSupport("feature:public", 'krill.audience "public"');
    if (config.krill.workspace_scope === "person")
      await fleet.requireSupport("feature:public", 'krill.workspace_scope "person"');
    if (hasSpendingCap(config)) await fleet.requireSupport("feature:caps", "A spending cap");
  });
}
