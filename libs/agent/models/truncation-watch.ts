import type { Usage } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import type { Attempt } from "./types.ts";

const SESSIONS_WATCHED = 1000;
/** Growth that no tokenizer could swallow. */
const LEAST_GROWTH_CHARS = 500;
/** No window is smaller. A lower count is a constant, or only what missed a cache. */
const LEAST_WINDOW = 1000;

/** Ollama cuts a prompt to its window and reports no error. The only sign is a token count that has stopped growing. */
export class TruncationWatch {
  readonly #previous = new Map<string, { chars: number; tokens: number }>();
  readonly #warned = new Set<string>();

  constructor(private readonly log: Logger) {}

  observe({ endpoint, request }: Attempt, usage: Usage | undefined): void {
    if (endpoint.protocol !== "chat-completions" || !request.cacheKey || !usage || this.#warned.has(endpoint.name))
      return;
    const key = `${endpoint.name} ${request.cacheKey} ${request.tools.length}`;
    const chars = request.messages.reduce((sum, { content }) => sum + content.length, 0);
    const tokens = usage.prompt_tokens;
    const previous = this.#previous.get(key);
    if (previous && chars > previous.chars && chars - previous.chars < LEAST_GROWTH_CHARS && tokens <= previous.tokens)
      return;
    if (this.#previous.size >= SESSIONS_WATCHED) this.#previous.clear();
    this.#previous.set(key, { chars, tokens });
    if (!previous || chars <= previous.chars || tokens > previous.tokens || tokens < LEAST_WINDOW) return;

    this.#warned.add(endpoint.name);
    this.log.warn(
      { model: endpoint.name, prompt_tokens: tokens },
      "the prompt grew but its token count did not, so the server seems to cut it short. Raise the server's window (OLLAMA_CONTEXT_LENGTH for Ollama), and set the entry's context_window to the same",
    );
  }
}
