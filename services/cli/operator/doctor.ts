import { createRedactor, loadConfig, type Settings } from "#core/config";
import { errorText } from "#core/protocol";
import { adoptRunningBrokers } from "../private-brokers.ts";
import { printable } from "../terminal.ts";
import { CHECKS } from "./checks.ts";
import type { CheckContext, Finding } from "./findings.ts";
import { plural, printJson } from "./output.ts";

const MARKS = { ok: "✓", warning: "!", failed: "✗", skipped: "-" } as const;

type Report = Finding & { check: string };

/** Tries everything that a turn depends on. Exits with 1 if a check fails; warnings alone do not. */
export async function doctor({ model, json }: { model: boolean; json?: boolean }): Promise<void> {
  const reports: Report[] = [];
  for await (const report of examine(model)) {
    reports.push(report);
    const text = printable(report.detail).replaceAll("\n", `\n${" ".repeat(12)}`);
    if (!json) console.log(`${MARKS[report.status]} ${report.check.padEnd(9)} ${text}`);
  }
  const failures = reports.filter(({ status }) => status === "failed").length;
  if (failures > 0) process.exitCode = 1;
  if (json) printJson({ ok: failures === 0, checks: reports });
  else console.log(failures > 0 ? `\n${plural(failures, "check")} failed.` : "\nNo check failed.");
}

async function* examine(callModel: boolean): AsyncGenerator<Report> {
  let settings: Settings;
  try {
    settings = await loadConfig();
  } catch (error) {
    return yield { check: "config", status: "failed", detail: errorText(error) };
  }
  await adoptRunningBrokers();
  const redact = createRedactor(settings.secrets);
  const context: CheckContext = { settings, callModel };
  for (const [check, run] of Object.entries(CHECKS)) {
    try {
      for await (const { status, detail } of run(context)) yield { check, status, detail: redact(detail) };
    } catch (error) {
      yield { check, status: "failed", detail: redact(errorText(error)) };
    }
  }
  context.redis?.disconnect();
  await context.nats?.close();
}
