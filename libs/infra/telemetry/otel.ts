import { type Attributes, ROOT_CONTEXT, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";
import { ExportResultCode } from "@opentelemetry/core";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from "@opentelemetry/resources";
import {
  BasicTracerProvider,
  BatchSpanProcessor,
  RandomIdGenerator,
  type SpanExporter,
} from "@opentelemetry/sdk-trace-base";
import { errorText } from "#core/protocol";
import type { Logger } from "./log.ts";

export interface SpanStart {
  name: string;
  kind: keyof typeof SpanKind;
  /** A W3C `traceparent`. Without one the span begins a trace. */
  parent?: string;
  /** For a span that others have already named as their parent. */
  spanId?: string;
  startTime?: Date;
  attributes: Attributes;
}

export interface SpanEnd {
  attributes?: Attributes;
  failure?: { type: string; message?: string };
  endTime?: Date;
}

export interface OpenSpan {
  traceparent: string;
  end(end?: SpanEnd): void;
}

/** Spans name their parent outright, as a turn moves between processes. Nothing is registered globally. */
export class Tracer {
  readonly #provider: BasicTracerProvider;
  readonly #redact: (text: string) => string;
  #nextSpanId?: string;

  constructor(service: string, log: Logger, redact: (text: string) => string) {
    const random = new RandomIdGenerator();
    this.#redact = redact;
    this.#provider = new BasicTracerProvider({
      resource: defaultResource()
        .merge(resourceFromAttributes({ "service.name": `krill-${service}`, "service.namespace": "krill" }))
        .merge(detectResources({ detectors: [envDetector] })),
      idGenerator: {
        generateTraceId: () => random.generateTraceId(),
        generateSpanId: () => this.#nextSpanId ?? random.generateSpanId(),
      },
      spanProcessors: [new BatchSpanProcessor(reportingFailures(new OTLPTraceExporter(), log))],
    });
  }

  start({ name, kind, parent, spanId: wanted, startTime, attributes }: SpanStart): OpenSpan {
    const [, traceId = "", spanId = "", flags = ""] = parent?.split("-") ?? [];
    const remote = { traceId, spanId, traceFlags: Number.parseInt(flags, 16), isRemote: true };
    const context = parent ? trace.setSpanContext(ROOT_CONTEXT, remote) : ROOT_CONTEXT;
    this.#nextSpanId = wanted;
    const span = this.#provider
      .getTracer("krill")
      .startSpan(name, { kind: SpanKind[kind], startTime, attributes }, context);
    const own = span.spanContext();
    return {
      traceparent: `00-${own.traceId}-${own.spanId}-0${own.traceFlags & 1}`,
      end: ({ attributes = {}, failure, endTime } = {}) => {
        span.setAttributes({ ...attributes, "error.type": failure?.type });
        if (failure) span.setStatus({ code: SpanStatusCode.ERROR, message: this.#redact(failure.message ?? "") });
        span.end(endTime);
      },
    };
  }

  async close(): Promise<void> {
    await this.#provider.shutdown().catch(() => {});
  }
}

/** The SDK keeps quiet about a collector that is down. This says so, once for each outage. */
function reportingFailures(exporter: SpanExporter, log: Logger): SpanExporter {
  let failing = false;
  return {
    shutdown: () => exporter.shutdown(),
    export: (spans, done) =>
      exporter.export(spans, (result) => {
        const failed = result.code === ExportResultCode.FAILED;
        if (failed && !failing)
          log.warn({ cause: errorText(result.error) }, "spans are dropped; check OTEL_EXPORTER_OTLP_ENDPOINT");
        failing = failed;
        done(result);
      }),
  };
}
