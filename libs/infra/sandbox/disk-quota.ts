// Holds a command to its folder's quota with no help from the file system.
import type { Child } from "./child.ts";
import { folderSize } from "./private-folders.ts";

const LOOK_MS = 200;
/** How long a command may run in a folder that is full. That is enough to delete. */
const CLEAN_UP_MS = 10_000;

/** No file can grow past the room that is left. A command that fills the folder with many is killed at the next look. */
export function startWithinQuota(
  folder: string,
  quota: number,
  argv: string[],
  start: (argv: string[]) => Child,
): Child {
  const room = Math.max(quota - folderSize(folder, quota), 0);
  const child = start([
    "/bin/sh",
    "-c",
    `ulimit -c 0; ulimit -f ${Math.floor(room / 512)} && exec "$@"`,
    "sh",
    ...argv,
  ]);
  const look = (): void => {
    const began = performance.now();
    if (room === 0 || folderSize(folder, quota) > quota) return child.kill();
    // Counting blocks this process, so it gets a twentieth of the time at most.
    timer = setTimeout(look, Math.max(LOOK_MS, 20 * (performance.now() - began)));
  };
  let timer = setTimeout(look, room === 0 ? CLEAN_UP_MS : LOOK_MS);
  void child.exited.then(() => clearTimeout(timer));
  return child;
}
