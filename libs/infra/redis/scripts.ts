import { readFileSync } from "node:fs";
import type { RedisClient } from "./redis.ts";

type Argument = string | number | Buffer;
export type Script<Result> = (keys: string[], args: Argument[]) => Promise<Result>;

const ALLOW_WHEN_FULL = "#!lua flags=allow-oom";
const ONE_COMMAND = [new URL("lua/command.lua", import.meta.url)];

export interface ScriptOptions {
  /** False refuses the script while Redis is full. Work in progress must go on then, since finishing frees memory. */
  whenFull?: boolean;
}

/** One script, made of these Lua files in order. */
export function defineScript<Result>(
  redis: RedisClient,
  files: URL[],
  { whenFull = true }: ScriptOptions = {},
): Script<Result> {
  const name = `krill:${files.at(-1)}:${whenFull}`;
  if (!(name in redis)) {
    const lines = [whenFull ? ALLOW_WHEN_FULL : "#!lua", ...files.map((file) => readFileSync(file, "utf8"))];
    redis.defineCommand(name, { lua: lines.join("\n") });
  }
  const command = Reflect.get(redis, name) as (...args: unknown[]) => Promise<Result>;
  return (keys, args) => command.call(redis, keys.length, keys, args);
}

/** A small write that work in progress depends on, so it goes through while Redis is full. */
export function writeEvenIfFull<Result>(
  redis: RedisClient,
  command: string,
  key: string,
  ...args: Argument[]
): Promise<Result> {
  return defineScript<Result>(redis, ONE_COMMAND)([key], [command, ...args]);
}

/** Whether the node that holds `key` refuses writes for want of memory. It needs no permission for `INFO`. */
export function refusesWrites(redis: RedisClient, key: string): Promise<boolean> {
  return defineScript(redis, ONE_COMMAND, { whenFull: false })([key], ["EXISTS"]).then(
    () => false,
    (error) => /^OOM/.test(error.message),
  );
}

/** BullMQ's scripts declare no flags, so a full Redis would refuse the jobs that running turns need in order to end. */
export function allowScriptsWhenFull(redis: RedisClient): void {
  const define = redis.defineCommand.bind(redis);
  redis.defineCommand = (name, { lua, ...definition }) =>
    define(name, { ...definition, lua: lua.startsWith("#!") ? lua : `${ALLOW_WHEN_FULL}\n${lua}` });
}
