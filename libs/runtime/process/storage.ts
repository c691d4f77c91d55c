import type { Settings } from "#core/config";
import { KrillError } from "#core/protocol";
import { bucketOf } from "#infra/storage";
import type { Logger } from "#infra/telemetry";
import type { Fleet } from "#runtime/fleet";
import { retryTransient } from "#runtime/retry";

/** Refuses to start where sessions would be split between two places, or where one write could undo another. */
export async function checkStorage(settings: Settings, fleet: Fleet, log: Logger): Promise<void> {
  const bucket = bucketOf(settings);
  if (bucket) {
    await retryTransient(log, "reach Redis", () => fleet.requireSupport("feature:bucket", "KRILL_STORAGE_URL"));
    await retryTransient(log, "reach the bucket", () => bucket.check());
  }
  const members = await retryTransient(log, "reach Redis", () => fleet.members());
  const other = members.find((member) => member.bucket !== bucket?.url);
  if (!other) return;
  const [ours, theirs] = [bucket?.url ?? "its home", other.bucket ?? "its home"];
  const cause = `This process would keep sessions in ${ours}, and ${other.service} (pid ${other.pid} on ${other.host}) keeps them in ${theirs}.`;
  throw new KrillError("storage_mismatch", `${cause} Give every service the same KRILL_STORAGE_URL.`);
}
