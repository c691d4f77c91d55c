import { errorText, type RuntimeEvent } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import type { Hook, HookContext } from "./api.ts";
import { withDeadline } from "./deadline.ts";
import { EventQueue } from "./event-queue.ts";

export const STAGES = {
  before_llm: "beforeLlm",
  after_llm: "afterLlm",
  before_tool: "beforeTool",
  after_tool: "afterTool",
  approve_tool: "approveTool",
} as const;
export type Stage = keyof typeof STAGES;

export type StageInput<S extends Stage> = Parameters<NonNullable<Hook[(typeof STAGES)[S]]>>[0];

/** Answers are `unknown` until the manager has checked them. */
export type Handlers = { [S in Stage]?: (input: StageInput<S>, context: HookContext) => Promise<unknown> };

/** A hook of any kind, as the manager sees it. */
export interface Mounted {
  name: string;
  priority: number;
  inProcess: boolean;
  handlers: Handlers;
  /** Returns at once and never throws. */
  observe?: (event: RuntimeEvent) => void;
  close(): Promise<void>;
}

const CLOSE_MS = 2000;

export function isHook(value: unknown): value is Hook {
  const methods = [...Object.values(STAGES), "onEvent"] as const;
  return methods.some((method) => typeof (value as Hook | undefined)?.[method] === "function");
}

/** Copies what goes in and what comes out, so that a hook which fails or runs late leaves nothing half changed. */
export function mountInProcess(name: string, priority: number, hook: Hook, observerMs: number, log: Logger): Mounted {
  const handlers = Object.entries(STAGES).flatMap(([stage, method]) => {
    const handle = hook[method]?.bind(hook) as ((input: unknown, context: HookContext) => unknown) | undefined;
    if (!handle) return [];
    const onCopies = async (input: unknown, { signal, ...scope }: HookContext): Promise<unknown> =>
      structuredClone(await handle(structuredClone(input), { ...structuredClone(scope), signal }));
    return [[stage, onCopies]];
  });
  const queue = hook.onEvent && new EventQueue(hook.onEvent.bind(hook), observerMs, log);
  return {
    name,
    priority,
    inProcess: true,
    handlers: Object.fromEntries(handlers),
    observe: queue && ((event) => queue.push(event)),
    async close() {
      await queue?.close();
      await withDeadline(CLOSE_MS, () => hook.close?.()).catch((error: unknown) =>
        log.warn({ reason: errorText(error) }, "hook did not close"),
      );
    },
  };
}
