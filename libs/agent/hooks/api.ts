import type {
  ChatMessage,
  InboundContext,
  ModelReply,
  Route,
  RuntimeEvent,
  ToolDefinition,
  ToolResult,
} from "#core/protocol";

/** The turn that a hook is asked about. */
export interface HookScope {
  agentId: string;
  turnId: string;
  /** Set inside a SubTurn. */
  parentTurnId?: string;
  sessionKey: string;
  /** The turn's model calls, counted from 1. */
  iteration: number;
  context: InboundContext;
  route: Route;
  /** The `context` of the message. It may hold a secret. */
  callerContext?: unknown;
}

export interface HookContext extends HookScope {
  /** Aborts when the hook's time is up. What it returns after that is ignored. */
  signal: AbortSignal;
}

export interface LlmRequest {
  model: string;
  messages: ChatMessage[];
  tools: ToolDefinition[];
  options: { max_tokens: number; temperature: number; prompt_cache_key: string };
  /** This is the closing call after a graceful interrupt. */
  graceful_terminal: boolean;
}

export interface HookedCall {
  tool: string;
  arguments: Record<string, unknown>;
}

/** `abort_turn` ends the turn with an error. `hard_abort` also stops its SubTurns and rolls the history back. */
export interface Halt {
  action: "abort_turn" | "hard_abort";
  reason: string;
}

/** Changes count only if they are returned: a hook is given a copy. Returning nothing changes nothing. */
type Verdict<Changes> =
  | ({ action?: "continue" | "modify" } & Changes)
  | { action: Halt["action"]; reason?: string }
  // biome-ignore lint/suspicious/noConfusingVoidType: lets a hook that only looks have no return statement.
  | void;

type Awaitable<T> = T | Promise<T>;

/** A hook that runs inside the worker. It implements any of these. */
export interface Hook {
  /** Told of events in order. No turn waits for it. */
  onEvent?(event: RuntimeEvent): Awaitable<void>;
  /** Changes apply to this one call and are not stored. The system message cannot be changed. */
  beforeLlm?(request: LlmRequest, context: HookContext): Awaitable<Verdict<{ request?: Partial<LlmRequest> }>>;
  afterLlm?(
    answer: { model: string; reply: ModelReply },
    context: HookContext,
  ): Awaitable<Verdict<{ reply?: ModelReply }>>;
  /** `respond` answers in the tool's place, without approval or `afterTool`. */
  beforeTool?(
    call: HookedCall,
    context: HookContext,
  ): Awaitable<
    | Verdict<{ call?: Partial<HookedCall> }>
    | { action: "respond"; result: ToolResult }
    | { action: "deny_tool"; reason?: string }
  >;
  /** Throwing or running out of time denies. */
  approveTool?(call: HookedCall, context: HookContext): Awaitable<{ approved: boolean; reason?: string }>;
  afterTool?(
    run: { call: HookedCall; result: ToolResult; durationNs: number },
    context: HookContext,
  ): Awaitable<Verdict<{ result?: ToolResult }>>;
  close?(): Awaitable<void>;
}

/** Given the `config` of its entry under `hooks.builtins`. */
export type HookFactory<Config = unknown> = (config: Config) => Awaitable<Hook>;

/** Types the default export of a hook module. */
export function defineHook(hook: Hook): Hook;
export function defineHook<Config = unknown>(factory: HookFactory<Config>): HookFactory<Config>;
export function defineHook(definition: Hook | HookFactory): Hook | HookFactory {
  return definition;
}
