import type { ModelEndpoint } from "#core/config";
import { sha256 } from "#core/protocol";
import type { ModelHealth } from "./health.ts";
import { type Lessons, NO_LESSONS } from "./lessons.ts";

/** How long a worker trusts its copy. Meanwhile it would learn the same from the provider. */
const FRESH_MS = 10_000;

/** The fleet's lessons, with a copy in this process. A store that is down holds up no call. */
export class LessonStore {
  readonly #copies = new Map<string, { lessons: Lessons; readAt: number }>();

  constructor(private readonly health: ModelHealth) {}

  known(endpoint: ModelEndpoint): Lessons {
    return this.#copies.get(nameOf(endpoint))?.lessons ?? NO_LESSONS;
  }

  async load(endpoint: ModelEndpoint): Promise<Lessons> {
    const name = nameOf(endpoint);
    const copy = this.#copies.get(name);
    if (copy && performance.now() - copy.readAt < FRESH_MS) return copy.lessons;
    const lessons = (await this.health.lessons(sha256(name)).catch(() => copy?.lessons)) ?? NO_LESSONS;
    // A lesson may have been saved during the read.
    if (this.#copies.get(name) === copy) this.#copies.set(name, { lessons, readAt: performance.now() });
    return this.known(endpoint);
  }

  async save(endpoint: ModelEndpoint, lessons: Lessons): Promise<void> {
    const name = nameOf(endpoint);
    this.#copies.set(name, { lessons, readAt: performance.now() });
    await this.health.setLessons(sha256(name), lessons).catch(() => {});
  }
}

/** An operator who changes one of these has changed the model, or knows better, so it starts afresh. */
function nameOf({ protocol, apiBase, model, contextWindow, maxTokens }: ModelEndpoint): string {
  return [protocol, apiBase, model, contextWindow, maxTokens].join(" ");
}
