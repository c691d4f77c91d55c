// Fetches, once, the programs that the tests need and the machine lacks.
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { isDebian, unpackPackage } from "../../services/cli/brokers/debian.ts";
import { findServer, systemFolders } from "../../services/cli/brokers/programs.ts";
import { startBroker } from "../../services/cli/brokers/start.ts";

export default async function setup() {
  // No test leaves loopback, and reading a bundle of certificates slows the start of every Node process.
  delete process.env.NODE_EXTRA_CA_CERTS;
  const dir = mkdtempSync(join(tmpdir(), "krill-setup-"));
  const ways = new Set<string>();
  for (const kind of ["redis", "nats"] as const) {
    const broker = await startBroker(kind, { dir: join(dir, kind) }, console.log);
    await broker.stop();
    ways.add(!broker.pid ? "docker" : (await findServer(kind, systemFolders())) ? "path" : "packages");
  }
  rmSync(dir, { recursive: true, force: true });
  // Spares each test file the search.
  if (ways.size === 1) process.env.KRILL_BROKERS ??= [...ways][0];

  if (isDebian() && !systemFolders().some((folder) => existsSync(join(folder, "bwrap")))) {
    const unpacked = await unpackPackage("bubblewrap", console.log).catch((error) => console.log(String(error)));
    if (unpacked) process.env.PATH = [process.env.PATH, ...unpacked.folders].join(delimiter);
  }
}
