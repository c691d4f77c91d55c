import type { InboundContext, Route, SteeringMode, SubTurnConfig, ToolResult, Usage } from "#protocol";
import type { Command } from "./commands.ts";

/** The chat that an answer goes to. In a SubTurn, `route.sessionKey` is still the root session's. */
export interface Origin {
  context: InboundContext;
  route: Route;
  metadata?: unknown;
  stream?: boolean;
  /** W3C `traceparent` of the work that caused this. */
  trace?: string;
}

/** All that a SubTurn is told. */
export interface Task {
  id: string;
  parent: string;
  parentTurnId: string;
  depth: number;
  origin: Origin;
  config: SubTurnConfig;
  timeoutMs: number;
  /** 0 is no limit. */
  tokenLimit: number;
}

export interface ChildOutcome {
  status: "completed" | "failed" | "canceled";
  /** The answer, or what went wrong. */
  text: string;
  code?: string;
}

export interface MessageLetter {
  kind: "message";
  id: string;
  /** `steer` came by the control verb and starts no turn. `system` is a late result: it steers none and needs no answer. */
  source: "chat" | "steer" | "system";
  content: string;
  media: string[];
  origin: Origin;
}

export interface CommandLetter {
  kind: "command";
  id: string;
  command: Command;
  media: string[];
  origin: Origin;
}

/** Letters that are read as soon as they are seen, ahead of any messages. */
export type Signal =
  | { kind: "continue"; origin: Origin }
  | { kind: "interrupt"; hint: string }
  | { kind: "abort"; stop?: { id: string; origin: Origin } }
  | { kind: "steering_mode"; mode: SteeringMode; origin: Origin }
  | { kind: "tool_result"; call: string; result: ToolResult; durationMs: number }
  | { kind: "late_result"; tool: string; result: ToolResult; origin: Origin; turnId: string }
  | { kind: "approval"; id: string; approved: boolean; reason: string }
  | { kind: "summary"; generation: number; upTo: number; summary: string; omittedOversized: boolean; tokens: number }
  | { kind: "spawn"; call: string; request: string; number: number; config: SubTurnConfig }
  | { kind: "task"; task: Task }
  | { kind: "task_timeout" }
  | { kind: "parent_finished" }
  | { kind: "slot_timeout"; child: string }
  | { kind: "child_ended"; child: string; outcome: ChildOutcome; usage: Usage; lingers: boolean }
  | { kind: "child_gone"; child: string };

/** Anything in a mailbox. Redis adds `duringTurn` to what arrives while a turn is open. */
export type Letter = (MessageLetter | CommandLetter | Signal) & { duringTurn?: true };

/** A letter that waits its turn. */
export type Queued = Extract<Letter, { kind: "message" | "command" }>;

export function isQueued(letter: Letter): letter is Queued {
  return letter.kind === "message" || letter.kind === "command";
}

/** Whether somebody sent the letter, so that it counts against the steering queue and gets a final answer. */
export function needsAnswer(letter: Letter): boolean {
  return letter.kind === "command" || (letter.kind === "message" && letter.source !== "system");
}

export function originOf(letter: Letter): Origin | undefined {
  if (letter.kind === "abort") return letter.stop?.origin;
  return "origin" in letter ? letter.origin : undefined;
}

export function sameChat(a: Origin, b: Origin): boolean {
  return a.context.channel === b.context.channel && a.context.chat_id === b.context.chat_id;
}

export function subTurnId(number: number): string {
  return `subturn-${number}`;
}

export function isSubTurn(actor: string): boolean {
  return actor.startsWith("subturn-");
}

/** A SubTurn may run as another agent; its root session answers as its own. */
export function asRoot(origin: Origin): Origin {
  return { ...origin, route: { ...origin.route, agentId: origin.route.scope.agent_id } };
}
