import type { NatsConnection } from "nats";
import type { ToolSpec } from "#agent/tools";
import type { Settings } from "#core/config";
import type { RedisClient } from "#infra/redis";
import type { Launcher } from "#infra/sandbox";

export interface Finding {
  status: "ok" | "warning" | "failed" | "skipped";
  detail: string;
}

/** Earlier checks leave here what later ones need. */
export interface CheckContext {
  settings: Settings;
  callModel: boolean;
  redis?: RedisClient;
  nats?: NatsConnection;
  launcher?: Launcher;
  catalog?: ToolSpec[];
}

export type Findings = AsyncGenerator<Finding, void>;

export const ok = (detail: string): Finding => ({ status: "ok", detail });
export const warning = (detail: string): Finding => ({ status: "warning", detail });
export const failed = (detail: string): Finding => ({ status: "failed", detail });
export const skipped = (detail: string): Finding => ({ status: "skipped", detail });

export const NO_LAUNCHER = skipped("Needs the sandbox to be mended first.");
