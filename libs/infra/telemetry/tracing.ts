import type { Logger } from "./log.ts";
import type { Tracer } from "./otel.ts";

/** Undefined while tracing is off, and OpenTelemetry is then never loaded. */
export let tracer: Tracer | undefined;

export async function startTracing(service: string, log: Logger, redact: (text: string) => string): Promise<void> {
  const {
    OTEL_EXPORTER_OTLP_ENDPOINT: endpoint,
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: traces,
    OTEL_SDK_DISABLED,
  } = process.env;
  if (!(traces?.trim() || endpoint?.trim()) || OTEL_SDK_DISABLED?.trim().toLowerCase() === "true") return;
  tracer = new (await import("./otel.ts")).Tracer(service, log, redact);
}

/** Sends the spans that are still held. */
export async function stopTracing(): Promise<void> {
  await tracer?.close();
}
