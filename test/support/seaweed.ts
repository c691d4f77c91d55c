// A real S3 server for tests: SeaweedFS on loopback, which checks signatures against made-up keys.
import { spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import aws4 from "aws4";
import { tieToThisProcess } from "../../services/cli/brokers/process-broker.ts";
import { freePorts } from "./ports.ts";
import { until } from "./wait.ts";

const KEYS = { accessKeyId: "krill-test", secretAccessKey: "not-a-real-secret" };
const BUCKET = "krill";
const PORT_FLAGS = ["s3", "master", "volume", "filer"].flatMap((part) => [`-${part}.port`, `-${part}.port.grpc`]);

const program = (process.env.PATH ?? "")
  .split(delimiter)
  .map((folder) => join(folder, "weed"))
  .find(existsSync);

/** Why the tests of a bucket are skipped; undefined if they run. In CI they always do, and fail without the program. */
export const seaweedProblem =
  program || process.env.CI ? undefined : "weed is not on the PATH; conda-forge has it as seaweedfs";

export type Seaweed = Awaited<ReturnType<typeof startSeaweed>>;

/** `host` is an address of this machine, for services in other network namespaces. */
export async function startSeaweed({ host = "127.0.0.1" } = {}) {
  if (!program) throw new Error("This needs SeaweedFS: put weed on the PATH. conda-forge has it as seaweedfs.");
  const dir = mkdtempSync(join(tmpdir(), "krill-seaweed-"));
  const credentials = [{ accessKey: KEYS.accessKeyId, secretKey: KEYS.secretAccessKey }];
  const identities = [{ name: "test", credentials, actions: ["Admin", "Read", "Write", "List"] }];
  writeFileSync(join(dir, "s3.json"), JSON.stringify({ identities }));
  // By default it makes seven volumes at once.
  writeFileSync(join(dir, "master.toml"), "[master.volume_growth]\ncopy_1 = 1\n");
  const ports = await freePorts(PORT_FLAGS.length);
  const port = ports[0] as number;
  const flags = [
    ...["server", `-dir=${dir}`, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"],
    ...["-master.peers=none", "-master.volumeSizeLimitMB=256", "-volume.max=64", "-volume.minFreeSpace=0"],
    ...["-s3", `-s3.ip.bind=${host}`, `-s3.config=${join(dir, "s3.json")}`, "-s3.port.iceberg=0"],
    ...[`-s3.localSocket=${join(dir, "s3.sock")}`, `-filer.localSocket=${join(dir, "filer.sock")}`],
    ...PORT_FLAGS.map((flag, index) => `${flag}=${ports[index]}`),
  ];
  const child = spawn(program, flags, { cwd: dir, env: { HOME: dir }, stdio: ["ignore", "ignore", "pipe"] });
  tieToThisProcess(child);
  const exited = once(child, "close");
  let output = "";
  child.stderr.on("data", (chunk) => {
    output = (output + chunk).slice(-4000);
  });

  const put = async (path: string, body?: string) => {
    if (child.exitCode !== null) throw new Error(`SeaweedFS stopped at start:\n${output}`);
    const { headers } = aws4.sign({ service: "s3", method: "PUT", host: `${host}:${port}`, path, body }, KEYS);
    const request = { method: "PUT", body, headers: headers as Record<string, string> };
    return (await fetch(`http://${host}:${port}${path}`, request).catch(() => undefined))?.ok;
  };
  await until("SeaweedFS to make a bucket", () => put(`/${BUCKET}`), 60_000);
  // Once it has a volume, which the first write makes, it holds writes back until 15 s after its start.
  for (const name of ["first", "second"]) await until("SeaweedFS to store", () => put(`/${BUCKET}/${name}`, name));

  return {
    port,
    /** The variables that give a deployment an empty prefix of its own. `through` is the port of a relay. */
    env: (through = port) => ({
      KRILL_STORAGE_URL: `s3://${BUCKET}/${randomUUID()}`,
      AWS_ENDPOINT_URL: `http://${host}:${through}`,
      AWS_ENDPOINT_URL_S3: "",
      AWS_REGION: "us-east-1",
      AWS_ACCESS_KEY_ID: KEYS.accessKeyId,
      AWS_SECRET_ACCESS_KEY: KEYS.secretAccessKey,
      AWS_SESSION_TOKEN: "",
      AWS_EC2_METADATA_DISABLED: "true",
    }),
    async stop() {
      child.kill("SIGKILL");
      await exited;
      rmSync(dir, { recursive: true, force: true });
      // No flag moves these.
      for (const name of readdirSync("/tmp")) {
        if (ports.includes(Number(/^seaweedfs-.*-(\d+)\.sock$/.exec(name)?.[1]))) rmSync(join("/tmp", name));
      }
    },
  };
}
