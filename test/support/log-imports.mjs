// Given to `node --import`, this appends each package that Krill's own code imports to the file that IMPORT_LOG names.
import { appendFileSync } from "node:fs";
import { register } from "node:module";
import { isMainThread } from "node:worker_threads";

if (isMainThread) register(import.meta.url);

export function resolve(specifier, context, next) {
  if (!context.parentURL?.includes("/node_modules/")) appendFileSync(process.env.IMPORT_LOG, `${specifier}\n`);
  return next(specifier, context);
}
