import { type Logger, pino } from "pino";

export type { Logger };

export interface LogOptions {
  level?: string;
  /** Applied to each finished line, so that no field can carry a secret out. */
  redact?: (line: string) => string;
}

export function createLogger(name: string, { level = "info", redact }: LogOptions = {}): Logger {
  return pino({ name, level, hooks: redact ? { streamWrite: redact } : {} });
}

export const silentLogger: Logger = pino({ enabled: false }, { write: () => {} });
