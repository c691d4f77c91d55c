import { z } from "zod";
import { describeIssues, KrillError } from "./errors.ts";
import { isObject, parseJson } from "./json.ts";
import { remembered } from "./remembered.ts";

const compiled = remembered((schema: z.ZodType) => z.compile(schema));

/** Parses JSON that Krill stored. `what` names it in the error. */
export function parseStored<T>(schema: z.ZodType<T>, json: string, what: string): T {
  return checkStored(schema, parseJson(json), what);
}

/** Fields that the schema does not know are kept at every depth, so that a rewrite loses nothing of a newer build's. */
export function checkStored<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const { data, error } = compiled(schema).safeParse(value);
  if (!error) return overlay(value, data) as T;
  const remedy = "If a newer Krill wrote it, upgrade this process.";
  throw new KrillError("stored_data_unreadable", `Cannot read ${what}: ${describeIssues(error)}. ${remedy}`);
}

function overlay(stored: unknown, parsed: unknown): unknown {
  if (stored === parsed) return parsed;
  if (Array.isArray(stored) && Array.isArray(parsed)) return parsed.map((item, index) => overlay(stored[index], item));
  if (!isObject(stored) || !isObject(parsed)) return parsed;
  const merged = { ...stored };
  for (const key of Object.keys(parsed)) merged[key] = overlay(stored[key], parsed[key]);
  return merged;
}
