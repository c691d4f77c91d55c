import { type EventKind, LEGACY_EVENT_NAMES, type RuntimeEvent } from "#core/protocol";

const EVERYTHING = ["*", "all", ""];

/** PicoClaw's gateway emits these and Krill does not. A config that observes them must still load. */
const NEVER_EMITTED = Object.entries({
  channel: ["rate_limited"],
  "channel.lifecycle": ["started", "initialized", "start_failed", "stopped"],
  "channel.webhook": ["registered", "unregistered"],
  "channel.message": ["outbound_queued", "outbound_sent", "outbound_failed"],
  "bus.publish": ["failed"],
  "bus.close": ["started", "completed", "drained"],
  gateway: ["start", "ready", "shutdown"],
  "gateway.reload": ["started", "completed", "failed"],
  "mcp.server": ["connecting", "connected", "failed"],
  "mcp.tool": ["discovered", "call.start", "call.end"],
}).flatMap(([prefix, names]) => names.map((name) => `${prefix}.${name}`));

const KNOWN = new Set([...EVERYTHING, ...NEVER_EMITTED, ...Object.entries(LEGACY_EVENT_NAMES).flat()]);

export function isObservable(name: string): boolean {
  return KNOWN.has(name);
}

/** The notifications that an event becomes for a hook that observes `names`. */
export function notifications(event: RuntimeEvent, names: ReadonlySet<string>): [method: string, params: unknown][] {
  const current: [string, unknown] = ["hook.runtime_event", event];
  if (wantsLegacy(event.kind, names)) return [current, ["hook.event", legacyForm(event)]];
  return names.has(event.kind) ? [current] : [];
}

function wantsLegacy(kind: EventKind, names: ReadonlySet<string>): boolean {
  return names.has(LEGACY_EVENT_NAMES[kind]) || EVERYTHING.some((name) => names.has(name));
}

function legacyForm({ kind, time, scope, correlation, attrs, payload }: RuntimeEvent): unknown {
  const Meta = {
    AgentID: scope.agent_id ?? "",
    TurnID: scope.turn_id ?? "",
    ParentTurnID: correlation.parent_turn_id ?? "",
    SessionKey: scope.session_key ?? "",
    Iteration: attrs.iteration,
    TracePath: "runTurn",
    Source: attrs.agent_source,
  };
  return { Kind: LEGACY_EVENT_NAMES[kind], Time: time, Meta, Payload: payload };
}
