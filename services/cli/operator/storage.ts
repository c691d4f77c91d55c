import { listAgents, loadConfig, resolveAgent, type Settings } from "#core/config";
import { KrillError } from "#core/protocol";
import { type Bucket, BucketArchive, bucketOf, type Move, mediaMoves, recordMoves, sessionMoves } from "#infra/storage";
import { archiveName } from "#runtime/actors";
import { livingMembers } from "#runtime/fleet";
import { withSessions } from "./deployment.ts";
import { runBatch, warningLogger } from "./output.ts";

const PARALLEL = 16;

interface Options {
  force?: boolean;
  filesOnly?: boolean;
  json?: boolean;
}

/** Moves the archive, the media and the records from the home to the bucket, or back. */
export async function moveStorage(direction: "push" | "pull", { force, filesOnly, json }: Options): Promise<void> {
  const settings = await loadConfig();
  const bucket = bucketOf(settings);
  if (!bucket) throw new KrillError("invalid_config", "Set KRILL_STORAGE_URL to the bucket, as s3://bucket/prefix.");
  await bucket.check();

  await withSessions({ filesOnly, destructive: true }, async ({ held }) => {
    const running = held ? await livingMembers(held.redis) : [];
    if (running.length > 0) {
      const names = running.map(({ service, host }) => `${service} on ${host}`).join(", ");
      throw new KrillError("deployment_running", `Stop Krill before its storage moves. Running: ${names}.`);
    }
    const items = await listMoves(settings, bucket, { toBucket: direction === "push", force: force ?? false });
    const run = (move: Move): Promise<string> => move.run().then(() => move.name);
    const nameOf = ({ name }: Move): string => name;
    await runBatch({ words: ["Moving", "Moved", "item"], items, nameOf, run, parallel: PARALLEL, json });
  });
}

async function listMoves(
  settings: Settings,
  bucket: Bucket,
  how: { toBucket: boolean; force: boolean },
): Promise<Move[]> {
  const { config } = settings;
  const options = { ...how, log: warningLogger() };
  const agents = listAgents(config);
  const moves: Move[][] = [];
  for (const name of new Set(agents.map((agent) => archiveName(config, agent)))) {
    const dirs = [...new Set(agents.flatMap((agent) => (archiveName(config, agent) === name ? agent.archiveDir : [])))];
    const dirOf = (agentId = ""): string =>
      dirs.find((dir) => dir === resolveAgent(config, agentId).archiveDir) ?? (dirs[0] as string);
    moves.push(await sessionMoves({ archive: new BucketArchive(bucket, name, options.log), dirs, dirOf }, options));
  }
  moves.push(await mediaMoves(settings, bucket, options), await recordMoves(settings, options));
  return moves.flat();
}
