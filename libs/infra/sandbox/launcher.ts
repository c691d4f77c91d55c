import type { Env, Settings } from "#core/config";
import { timerMs } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { Capture, type Captured } from "./capture.ts";
import { bwrapRefused, checkSettings, layoutWarnings } from "./checks.ts";
import { type Child, type Exit, failedChild, startChild, startFailure } from "./child.ts";
import { withoutSecrets } from "./environment.ts";
import { realHost } from "./host.ts";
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
  private constructor(
    private readonly inherited: Record<string, string>,
    private readonly sandbox: Sandbox | undefined,
  ) {}

  /** Starts a trial sandbox, so that a machine which cannot isolate fails now and not in the middle of a turn. */
  static async create(settings: Settings, log: Logger, env: Env = process.env): Promise<Launcher> {
    checkSettings(settings, process.platform, realHost);
    const inherited = withoutSecrets(env, settings.secrets);
    if (!settings.config.isolation.enabled) return new Launcher(inherited, undefined);

    for (const warning of layoutWarnings(settings)) log.warn(warning);
    const launcher = new Launcher(inherited, new Sandbox(settings, log, env.PATH));
    const argv = ["/bin/sh", "-c", ":"];
    const trial = await launcher.run({ kind: "exec", argv, timeoutMs: 30_000, maxOutputBytes: 4096 });
    if (trial.code !== 0) throw bwrapRefused(trial.stderr.toString());
    return launcher;
  }

  /** Never throws: a child that cannot start has an `error` in its exit. */
  spawn(spec: ChildSpec): Child {
    const command = { argv: spec.argv, cwd: spec.cwd || undefined, env: { ...this.inherited, ...spec.env } };
    try {
      return startChild(this.sandbox?.wrap(spec, command) ?? command);
    } catch (error) {
      return failedChild(startFailure(command, error));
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
