// What processes cost, read from /proc.
import { readdirSync, readFileSync } from "node:fs";

function read(path: string) {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

function withDescendants(pid: number): number[] {
  const children = readdirSync(`/proc/${pid}/task`).flatMap((task) =>
    read(`/proc/${pid}/task/${task}/children`).split(" "),
  );
  return [
    pid,
    ...children
      .filter(Boolean)
      .map(Number)
      .filter((child) => read(`/proc/${child}/stat`))
      .flatMap(withDescendants),
  ];
}

/** User and system time of the processes and their descendants, living or ended. */
export function cpuMs(pids: number[]) {
  const fields = (pid) => read(`/proc/${pid}/stat`).split(") ")[1]?.split(" ").slice(11, 15) ?? [];
  return pids
    .flatMap(withDescendants)
    .flatMap(fields)
    .reduce((sum, ticks) => sum + Number(ticks) * 10, 0);
}

/** `Pss` counts pages that processes share once, which matters for Postgres. `VmHWM` is the peak of `VmRSS`. */
export function memoryMb(pids: number[], measure: "Pss" | "VmRSS" | "VmHWM") {
  const kilobytes = (pid) =>
    new RegExp(`^${measure}:\\s+(\\d+)`, "m").exec(
      read(`/proc/${pid}/${measure === "Pss" ? "smaps_rollup" : "status"}`),
    )?.[1];
  const counted = measure === "Pss" ? pids.flatMap(withDescendants) : pids;
  return counted.reduce((sum, pid) => sum + Number(kilobytes(pid) ?? 0) / 1024, 0);
}
