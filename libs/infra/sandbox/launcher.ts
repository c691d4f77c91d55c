import { type Env, isPublic, type Settings } from "#core/config";
import { errorText, timerMs } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { Capture, type Captured } from "./capture.ts";
import { bwrapMissing, bwrapRefused, checkSettings, layoutWarnings } from "./checks.ts";
import { type Child, type Exit, failedChild, startChild, startFailure } from "./child.ts";
import { startWithinQuota } from "./disk-quota.ts";
import { forStrangers, withoutSecrets } from "./environment.ts";
import { realHost } from "./host.ts";
import { folderQuota } from "./private-folders.ts";
import { Sandbox } from "./sandbox.ts";
import type { ChildSpec, RunSpec } from "./spec.ts";

export interface RunResult extends Omit<Exit, "error"> {
  stdout: Buffer;
  stderr: Buffer;
  timedOut: boolean;
  /** Output beyond `maxOutputBytes`. */
  droppedBytes: number;
  /** The same, with the ends that `endBytes` asked for. */
  captured: { stdout: Captured; stderr: Captured };
}

/** The one way that Krill starts a child: without its secrets, in the sandbox if there is one, killable as a tree. */
export class Launcher {
  #sandbox?: Sandbox;

  private constructor(
    private readonly settings: Settings,
    private readonly log: Logger,
    private readonly env: Env,
    private readonly inherited = withoutSecrets(env, settings.secrets),
  ) {}

  static async create(settings: Settings, log: Logger, env: Env = process.env): Promise<Launcher> {
    checkSettings(settings, process.platform, realHost);
    const launcher = new Launcher(settings, log, env);
    if (!settings.config.isolation.enabled) return launcher;
    for (const warning of layoutWarnings(settings)) log.warn(warning);
    await launcher.#openSandbox();
    return launcher;
  }

  /** Under `public`, commands run in a sandbox or not at all, whatever `isolation.enabled` says. */
  get runsCommands(): boolean {
    return this.#sandbox !== undefined || !isPublic(this.settings.config);
  }

  /** For the process that runs commands. Other children stay as `isolation.enabled` says. */
  async confineExec(): Promise<void> {
    const { config } = this.settings;
    if (this.runsCommands || !config.tools.exec.enabled) return;
    try {
      const isolation = { ...config.isolation, enabled: true };
      checkSettings({ ...this.settings, config: { ...config, isolation } }, process.platform, realHost);
      await this.#openSandbox();
    } catch (error) {
      this.#sandbox = undefined;
      const cause = errorText(error)
        .replace(/^Isolation is on, but /, "")
        .replace(/, or set isolation.enabled to false| Krill never runs.*/, "");
      this.log.warn(`exec is not offered, because krill.audience is "public" and there is no sandbox: ${cause}`);
    }
  }

  /** Starts a trial sandbox, so that a machine which cannot isolate fails now and not in the middle of a turn. */
  async #openSandbox(): Promise<void> {
    this.#sandbox = new Sandbox(this.settings, this.log, this.env.PATH);
    const argv = ["/bin/sh", "-c", ":"];
    const trial = await this.run({ kind: "exec", argv, timeoutMs: 30_000, maxOutputBytes: 4096 });
    if (trial.code !== 0) throw bwrapRefused(trial.stderr.toString());
  }

  /** Never throws: a child that cannot start has an `error` in its exit. */
  spawn(spec: ChildSpec): Child {
    const { config } = this.settings;
    const inherited = spec.kind === "exec" && isPublic(config) ? forStrangers(this.inherited) : this.inherited;
    const plain = { argv: spec.argv, cwd: spec.cwd || undefined, env: { ...inherited, ...spec.env } };
    try {
      if (spec.kind === "exec" && !this.runsCommands) throw bwrapMissing();
      const sandbox = config.isolation.enabled || spec.kind === "exec" ? this.#sandbox : undefined;
      const command = sandbox?.wrap(spec, plain) ?? plain;
      const quota = folderQuota(config);
      if (!spec.sessionDir || !Number.isFinite(quota)) return startChild(command);
      return startWithinQuota(spec.sessionDir, quota, command.argv, (argv) => startChild({ ...command, argv }));
    } catch (error) {
      return failedChild(startFailure(plain, error));
    }
  }

  /** Runs a child to its end. Throws if it cannot start, and the signal's reason on abort. */
  async run({ input, timeoutMs, maxOutputBytes, endBytes = 0, signal, ...spec }: RunSpec): Promise<RunResult> {
    signal?.throwIfAborted();
    const child = this.spawn(spec);
    const [stdout, stderr] = [new Capture(maxOutputBytes, endBytes), new Capture(maxOutputBytes, endBytes)];
    child.stdout.on("data", stdout.add);
    child.stderr.on("data", stderr.add);
    child.stdin.end(input);

    let timedOut = false;
    const expire = (): void => {
      timedOut = true;
      child.kill();
    };
    const timer = timeoutMs > 0 ? setTimeout(expire, timerMs(timeoutMs)) : undefined;
    signal?.addEventListener("abort", child.kill);
    const { error, ...exit } = await child.exited;
    clearTimeout(timer);
    signal?.removeEventListener("abort", child.kill);

    signal?.throwIfAborted();
    if (error) throw error;
    const captured = { stdout: stdout.take(), stderr: stderr.take() };
    const droppedBytes = captured.stdout.skipped + captured.stderr.skipped;
    return { ...exit, stdout: captured.stdout.start, stderr: captured.stderr.start, timedOut, droppedBytes, captured };
  }
}
