import type { Instruments, Levels } from "./prometheus.ts";

export type { Levels };

let loading: Promise<typeof import("./prometheus.ts")> | undefined;
let enabled = false;

function load(): Promise<typeof import("./prometheus.ts")> {
  loading ??= import("./prometheus.ts");
  return loading;
}

/** Until this is called, nothing is counted. A process without an HTTP port never calls it. */
export function enableMetrics(): void {
  enabled = true;
}

/** prom-client loads with the first thing there is to count, so an idle service does without it. */
export function count(update: (instruments: Instruments) => void): void {
  if (enabled) void load().then(({ instruments }) => update(instruments));
}

export async function renderMetrics(levels: Levels): Promise<{ contentType: string; text: string }> {
  return (await load()).render(levels);
}
