// What a process tells the fleet that it can read or uphold. docs/architecture.md has the rule for upgrades.
import { MAILBOX_KINDS, NEWEST_FORMAT } from "#core/turn";

export type Capability = `format:${number}` | `mailbox:${(typeof MAILBOX_KINDS)[number]}` | `feature:${string}`;

/** Formats and kinds follow from the schemas. A feature that every process must uphold is added here, as `feature:<name>`. */
export const CAPABILITIES: Capability[] = [
  ...Array.from({ length: NEWEST_FORMAT }, (_, index) => `format:${index + 1}` as const),
  ...MAILBOX_KINDS.map((kind) => `mailbox:${kind}` as const),
  "feature:bucket",
  "feature:reload-outcome",
  "feature:identity",
  "feature:public",
  "feature:caps",
  "feature:schedules",
  "feature:requests",
  "feature:session-deltas",
];

const FIRST_KINDS = `message command continue interrupt abort steering_mode tool_result late_result approval summary spawn
  task task_timeout parent_finished slot_timeout child_ended child_gone`;

/** Those of Krill 0.1.0, which advertises none. This list never grows. */
export const FIRST_CAPABILITIES = ["format:1", ...FIRST_KINDS.split(/\s+/).map((kind) => `mailbox:${kind}`)];
