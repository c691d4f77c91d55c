import { createRedactor, type ProcessHookConfig, type Settings } from "#core/config";
import { errorText, KrillError } from "#core/protocol";
import { importUserModule, type Launcher } from "#infra/sandbox";
import type { Logger } from "#infra/telemetry";
import { isObservable } from "./events.ts";
import { isHook, type Mounted, mountInProcess, STAGES } from "./mounted.ts";
import { modesOf, mountRemote } from "./remote.ts";
import { hookFailed } from "./rpc.ts";
import { type Messaging, openNats, StdioTransport } from "./transports.ts";

export interface HookOptions extends Messaging {
  settings: Settings;
  launcher: Pick<Launcher, "spawn">;
  log: Logger;
}

const EXPOSE_HINT = "\nIf its program or a file of its is outside the sandbox, add that to isolation.expose_paths.";

/** Starts the config's hooks side by side. If one fails, none stays. */
export async function startConfigured(options: HookOptions): Promise<Mounted[]> {
  const { config, secrets } = options.settings;
  if (!config.hooks.enabled) return [];
  const enabled = <T extends { enabled: boolean }>(entries: Record<string, T>): [string, T][] =>
    Object.entries(entries).filter(([, entry]) => entry.enabled);
  const isHidden = (cause: unknown): boolean =>
    config.isolation.enabled && /code 12[67]|No such file|ENOENT/.test(errorText(cause));
  const explain = (name: string, what: string) => (cause: unknown) => {
    const message = `The hook "${name}"${what && ` (${what})`} cannot start: ${errorText(cause)}${isHidden(cause) ? EXPOSE_HINT : ""}`;
    throw new KrillError("hook_start_failed", createRedactor(secrets)(message));
  };

  const outcomes = await Promise.allSettled([
    ...enabled(config.hooks.builtins).map(([name, entry]) =>
      startBuiltin(name, entry, options).catch(explain(name, entry.module)),
    ),
    ...enabled(config.hooks.processes).map(([name, entry]) =>
      startRemote(name, entry, options).catch(
        explain(name, entry.transport === "nats" ? entry.subject : entry.command.join(" ")),
      ),
    ),
  ]);
  const started = outcomes.flatMap((outcome) => (outcome.status === "fulfilled" ? outcome.value : []));
  const failure = outcomes.find((outcome) => outcome.status === "rejected");
  if (!failure) return started;
  await Promise.all(started.map((hook) => hook.close()));
  throw failure.reason;
}

async function startBuiltin(
  name: string,
  { module, priority, config }: Settings["config"]["hooks"]["builtins"][string],
  { settings, log }: HookOptions,
): Promise<Mounted> {
  if (!module)
    throw hookFailed(`no builtin of that name is registered. Set hooks.builtins.${name}.module to its file.`);
  const { default: exported } = (await importUserModule(module)) as { default?: unknown };
  const hook: unknown = typeof exported === "function" ? await exported(config) : exported;
  if (!isHook(hook)) {
    const methods = ["onEvent", ...Object.values(STAGES)].join(", ");
    throw hookFailed(`its default export must be a hook, or a function that returns one, with any of ${methods}.`);
  }
  return mountInProcess(
    name,
    priority,
    hook,
    settings.config.hooks.defaults.observer_timeout_ms,
    log.child({ hook: name }),
  );
}

async function startRemote(name: string, written: ProcessHookConfig, options: HookOptions): Promise<Mounted> {
  const trimmed = (names: string[]): string[] => names.map((each) => each.trim());
  const entry = {
    ...written,
    observe: trimmed(written.observe),
    intercept: trimmed(written.intercept).filter(Boolean),
  };
  const fault = entryFault(entry);
  if (fault) throw hookFailed(fault);

  const { hooks, session } = options.settings.config;
  const log = options.log.child({ hook: name });
  const hello = { name, version: 1 as const, modes: modesOf(entry) };
  const spec = { kind: "hook" as const, argv: entry.command, cwd: entry.dir || undefined, env: entry.env };
  const rpc =
    entry.transport === "nats"
      ? await openNats(entry.subject, hello, options, Math.max(...Object.values(hooks.defaults)))
      : await StdioTransport.open(() => options.launcher.spawn(spec), hello, log);
  return mountRemote(name, entry, rpc, session.identity_links, log);
}

function entryFault(entry: ProcessHookConfig): string | undefined {
  const { transport, command, subject, observe, intercept } = entry;
  const stages = Object.keys(STAGES);
  const unknownEvent = observe.find((name) => !isObservable(name));
  const unknownStage = intercept.find((name) => !stages.includes(name));

  if (transport !== "stdio" && transport !== "nats")
    return `the transport "${transport}" is unknown. Use stdio or nats.`;
  if (transport === "stdio" && !command[0]?.trim())
    return 'its command is empty. Give one, such as ["python3", "hook.py"].';
  if (transport === "nats" && !/^[^\s.*>]+(\.[^\s.*>]+)*$/.test(subject)) {
    return "its subject is empty or has spaces or wildcards. Give one such as policy.hooks.";
  }
  if (unknownEvent) return `"${unknownEvent}" in observe is no event. Use a kind such as agent.turn.end, or *.`;
  if (unknownStage) return `"${unknownStage}" in intercept is no stage. Use any of ${stages.join(", ")}.`;
  if (modesOf(entry).length === 0) return "it would never be called. Give it an observe or an intercept list.";
  return undefined;
}
