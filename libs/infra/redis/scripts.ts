import { readFileSync } from "node:fs";
import type { RedisClient } from "./redis.ts";

type Argument = string | number;
export type Script<Result> = (keys: string[], args: Argument[]) => Promise<Result>;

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
  const lua = [whenFull ? "#!lua flags=allow-oom" : "#!lua", ...files.map((file) => readFileSync(file, "utf8"))].join(
    "\n",
  );
  redis.defineCommand(name, { lua });
  const command = Reflect.get(redis, name) as (...args: unknown[]) => Promise<Result>;
  return (keys, args) => command.call(redis, keys.length, keys, args);
}
