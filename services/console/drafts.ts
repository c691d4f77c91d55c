import type { Delta } from "#core/protocol";
import { fill, h } from "./dom.ts";
import { prose } from "./prose.ts";

interface Draft {
  attempt: number;
  text: string;
  element: HTMLElement;
}

/**
 * What the model wrote in each iteration of one turn. Text that led to a tool call stays; other text shows only while it
 * is the latest. Deltas, tool events and the reply travel apart, so their order of arrival must not matter.
 */
export class Drafts {
  readonly #show: (element: HTMLElement, iteration: number) => void;
  readonly #byIteration = new Map<number, Draft>();
  readonly #kept = new Set<number>();
  #ended = false;

  constructor(show: (element: HTMLElement, iteration: number) => void) {
    this.#show = show;
  }

  write({ iteration, attempt, text }: Delta): void {
    const draft = this.#byIteration.get(iteration) ?? { attempt, text: "", element: h("div.bubble.assistant") };
    draft.text = (draft.attempt === attempt ? draft.text : "") + text;
    draft.attempt = attempt;
    fill(draft.element, prose(draft.text));
    this.#byIteration.set(iteration, draft);
    this.#prune();
  }

  keep(iteration: number): void {
    this.#kept.add(iteration);
    this.#prune();
  }

  end(): void {
    this.#ended = true;
    this.#prune();
  }

  #prune(): void {
    const latest = Math.max(...this.#byIteration.keys());
    for (const [iteration, { element }] of this.#byIteration) {
      const kept = this.#kept.has(iteration);
      const writing = !kept && !this.#ended && iteration === latest;
      element.classList.toggle("writing", writing);
      if (!kept && !writing) element.remove();
      else if (!element.parentNode) this.#show(element, iteration);
    }
  }
}
