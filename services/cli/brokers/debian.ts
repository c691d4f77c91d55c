import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, mkdtemp, readdir, rename, rm } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";

const run = promisify(execFile);

export interface Unpacked {
  /** Where its programs are. */
  folders: string[];
  /** What they need in order to find their libraries. */
  env: NodeJS.ProcessEnv;
}

export function isDebian(): boolean {
  return existsSync("/etc/debian_version");
}

function cacheDir(): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "krill", "packages");
}

/**
 * Unpacks a package of the distribution, and whichever of its dependencies the system lacks, into a cache folder.
 * apt works on lists and archives of its own there, so this needs no root and changes nothing else.
 */
export async function unpackPackage(name: string, say: (line: string) => void): Promise<Unpacked> {
  const root = join(cacheDir(), name);
  if (!existsSync(root)) {
    say(`Unpacking the distribution's ${name} package into ${root}`);
    await mkdir(cacheDir(), { recursive: true });
    const work = await mkdtemp(`${root}-`);
    try {
      await download(name, work);
      // Loses only to another process that has just done the same.
      await rename(join(work, "root"), root).catch((error) => existsSync(root) || Promise.reject(error));
    } finally {
      await rm(work, { recursive: true, force: true });
    }
  }

  const lib = join(root, "usr/lib");
  const architectures = (await readdir(lib).catch(() => [])).filter((folder) => folder.includes("-linux-"));
  const LD_LIBRARY_PATH = [lib, ...architectures.map((folder) => join(lib, folder))].join(":");
  return { folders: [join(root, "usr/bin"), join(root, "usr/sbin")], env: { LD_LIBRARY_PATH } };
}

async function download(name: string, work: string): Promise<void> {
  const archives = join(work, "archives");
  for (const folder of ["lists", "archives"]) await mkdir(join(work, folder, "partial"), { recursive: true });
  const options = [
    `Dir::State::Lists=${work}/lists`,
    `Dir::Cache=${work}`,
    "Debug::NoLocking=1",
    "Acquire::Languages=none",
  ];
  const apt = (...args: string[]): Promise<unknown> =>
    run("apt-get", ["-qq", ...options.flatMap((option) => ["-o", option]), ...args]);

  // One broken source among several is no reason to stop; if the package is missing, the next command says so.
  await apt("update").catch(() => {});
  await apt("install", "--download-only", "--reinstall", "--no-install-recommends", name);
  for (const file of await readdir(archives)) {
    if (file.endsWith(".deb")) await run("dpkg-deb", ["--extract", join(archives, file), join(work, "root")]);
  }
}
