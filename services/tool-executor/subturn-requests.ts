import { randomUUID } from "node:crypto";
import { describeIssues, SubTurnConfig, type ToolResult, toolError } from "#core/protocol";
import type { ToolJob } from "#core/turn";
import type { HeldJob } from "#infra/redis";
import { takeSpawnAnswer } from "#runtime/actors";
import { type Runtime, Wakeup } from "#runtime/process";
import { retryTransient } from "#runtime/retry";

const LOOK_MS = 1000;

export type SubTurnRuntime = Pick<Runtime, "log" | "redis" | "nudges" | "mailboxes" | "counters" | "overdue">;

/** `spawnSubTurn` for one tool call. The calling turn's actor owns the child; this only asks, and waits. */
export class SubTurnRequests {
  #asked: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly runtime: SubTurnRuntime,
    private readonly job: Pick<HeldJob<ToolJob>, "data" | "freeSlot">,
  ) {}

  /** Never rejects, since a tool that starts background work does not await it. */
  async spawn(wanted: SubTurnConfig): Promise<ToolResult> {
    const { mailboxes, counters, nudges, log, overdue } = this.runtime;
    const { actor, call } = this.job.data;
    const { data: config, error } = SubTurnConfig.safeParse(wanted);
    if (!config)
      return toolError(`SubTurn failed: invalid sub-turn config: ${describeIssues(error)} [invalid_subturn_config]`);

    // The child may need this executor for its own tools.
    this.job.freeSlot();
    const request = randomUUID();
    const asking = this.#asked.then(async () => {
      const number = await retryTransient(log, "number a SubTurn", () => counters.subTurn());
      return mailboxes.deliver(actor, { kind: "spawn", call, request, number, config }, { id: request });
    });
    this.#asked = asking;

    const wakeup = new Wakeup();
    const stopListening = nudges.on(request, wakeup.notify);
    try {
      if ((await asking) === "unknown")
        return toolError("SubTurn failed: the turn that asked for it has ended [no_turn]");
      while (!overdue.aborted) {
        const result = await retryTransient(log, "read a SubTurn's result", () =>
          takeSpawnAnswer(this.runtime, request),
        );
        if (result) return result;
        await wakeup.wait(LOOK_MS);
      }
      return toolError("SubTurn failed: the executor is shutting down");
    } finally {
      stopListening();
    }
  }

  /** The requests must reach the turn before the call's result does. */
  async allAsked(): Promise<void> {
    await this.#asked;
  }
}
