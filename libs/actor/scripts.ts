import { readFileSync } from "node:fs";
import type { RedisClient } from "./redis.ts";

type Argument = string | number;
export type Script<Result> = (keys: string[], args: Argument[]) => Promise<Result>;

function source(file: string): string {
  return readFileSync(new URL(`lua/${file}.lua`, import.meta.url), "utf8");
}

export interface ScriptOptions {
  /** False for a script whose keys are not an actor's. */
  prelude?: boolean;
  /** False refuses the script while Redis is full. Work in progress must go on then, since finishing frees memory. */
  whenFull?: boolean;
}

export function defineScript<Result>(
  redis: RedisClient,
  file: string,
  { prelude = true, whenFull = true }: ScriptOptions = {},
): Script<Result> {
  const name = `krill:${file}:${whenFull}`;
  const lua = [whenFull ? "#!lua flags=allow-oom" : "#!lua", prelude ? source("prelude") : "", source(file)].join("\n");
  redis.defineCommand(name, { lua });
  const command = Reflect.get(redis, name) as (...args: unknown[]) => Promise<Result>;
  return (keys, args) => command.call(redis, keys.length, keys, args);
}
