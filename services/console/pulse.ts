// The state of the deployment, polled once for all views.
import type { FleetReport, PendingApproval } from "#runtime/admin";
import { get, pause } from "./api.ts";

const POLL_MS = 2000;
const SAMPLES_KEPT = 300;

export interface Sample extends FleetReport {
  at: number;
}

class Pulse extends EventTarget {
  samples: Sample[] = [];
  approvals: PendingApproval[] = [];
  error?: unknown;
  #asked = 0;
  #answered = 0;

  get latest(): Sample | undefined {
    return this.samples.at(-1);
  }

  /** Calls `listener` now and after each poll. */
  watch(signal: AbortSignal | undefined, listener: () => void): void {
    this.addEventListener("change", listener, { signal });
    listener();
  }

  async refresh(): Promise<void> {
    const number = ++this.#asked;
    try {
      const [fleet, { approvals }] = await Promise.all([
        get<FleetReport>("fleet"),
        get<{ approvals: PendingApproval[] }>("approvals"),
      ]);
      if (number < this.#answered) return;
      this.#answered = number;
      this.samples = [...this.samples, { ...fleet, at: Date.now() }].slice(-SAMPLES_KEPT);
      this.approvals = approvals;
      this.error = undefined;
    } catch (error) {
      this.error = error;
    }
    this.dispatchEvent(new Event("change"));
  }

  async run(): Promise<never> {
    for (;;) {
      if (!document.hidden) await this.refresh();
      await pause(POLL_MS);
    }
  }
}

export const pulse = new Pulse();
