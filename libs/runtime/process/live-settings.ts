import { createRedactor, loadConfig, type Settings } from "#core/config";
import { errorText } from "#core/protocol";
import type { Logger } from "#infra/telemetry";

/** This process's settings, which `/reload` replaces. */
export class LiveSettings {
  current: Settings;
  /** Settles when no reload is under way. */
  steady: Promise<void> = Promise.resolve();
  readonly #listeners: ((settings: Settings) => Promise<void> | void)[] = [];
  #redact: (text: string) => string;

  constructor(settings: Settings) {
    this.current = settings;
    this.#redact = createRedactor(settings.secrets);
  }

  readonly redact = (text: string): string => this.#redact(text);

  onReload(listener: (settings: Settings) => Promise<void> | void): void {
    this.#listeners.push(listener);
  }

  /** A config that does not load, or that a listener cannot use, leaves the present one in force. Returns why. */
  reload(log: Logger): Promise<string | undefined> {
    const outcome = this.steady.then(async () => {
      try {
        const settings = await loadConfig();
        this.#redact = createRedactor([...this.current.secrets, ...settings.secrets]);
        for (const listener of this.#listeners) await listener(settings);
        this.current = settings;
        log.info("config reloaded");
        return undefined;
      } catch (error) {
        log.error({ cause: errorText(error) }, "the config was not reloaded; the previous one stays in force");
        return this.#redact(errorText(error));
      }
    });
    this.steady = outcome.then(() => {});
    return outcome;
  }
}
