import { type Config, hasSpendingCap, isPublic } from "#core/config";
import { KrillError } from "#core/protocol";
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

/** A process that was never told of `public` would give strangers what the others refuse them. */
export async function checkAudience(config: Config, fleet: Fleet, log: Logger): Promise<void> {
  if (config.krill.audience) return;
  const other = (await retryTransient(log, "reach Redis", () => fleet.members())).find((member) => member.public);
  if (!other) return;
  const remedy = 'Set KRILL_AUDIENCE to "public" here too, or to "personal" if the deployment is to change.';
  throw new KrillError(
    "invalid_config",
    `${other.service} on ${other.host} runs with krill.audience "public", and this process has none. ${remedy}`,
  );
}
