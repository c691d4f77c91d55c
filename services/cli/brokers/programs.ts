import { execFile } from "node:child_process";
import { delimiter, join } from "node:path";
import { promisify } from "node:util";
import type { BrokerKind } from "./broker.ts";

const OLDEST: Record<BrokerKind, [major: number, minor: number]> = { redis: [7, 0], nats: [2, 9] };

export interface Program {
  path: string;
  env: NodeJS.ProcessEnv;
}

export function systemFolders(): string[] {
  return [...(process.env.PATH ?? "").split(delimiter).filter(Boolean), "/usr/sbin"];
}

/** The first server in `folders` that runs and is new enough. */
export async function findServer(
  kind: BrokerKind,
  folders: string[],
  env: NodeJS.ProcessEnv = {},
): Promise<Program | undefined> {
  const [oldestMajor, oldestMinor] = OLDEST[kind];
  for (const folder of folders) {
    const path = join(folder, `${kind}-server`);
    const { stdout } = await promisify(execFile)(path, ["--version"], { env }).catch(() => ({ stdout: "" }));
    const [, major = 0, minor = 0] = (/v=?(\d+)\.(\d+)/.exec(stdout) ?? []).map(Number);
    if (major > oldestMajor || (major === oldestMajor && minor >= oldestMinor)) return { path, env };
  }
  return undefined;
}
