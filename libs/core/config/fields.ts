import { z } from "zod";

/** Building blocks of the schema. Go saves an unset field as 0 or "", so those mostly mean "the default". */

export function text(description: string): z.ZodDefault<z.ZodString> {
  return z.string().trim().default("").describe(description);
}

export function flag(initial: boolean, description: string): z.ZodDefault<z.ZodBoolean> {
  return z.boolean().default(initial).describe(description);
}

export function list(description: string): z.ZodDefault<z.ZodArray<z.ZodString>> {
  return z.array(z.string()).default([]).describe(description);
}

export function stringMap(description: string): z.ZodDefault<z.ZodType<Record<string, string>>> {
  const value = z.union([z.string(), z.number(), z.boolean()]).transform(String);
  return z.record(z.string(), value).default({}).describe(description);
}

/** A whole number that is `initial` when absent, and `whenZero` when zero or negative. */
export function count(initial: number, description: string, whenZero = initial): z.ZodDefault<z.ZodInt> {
  return z
    .int()
    .overwrite((value) => (value > 0 ? value : whenZero))
    .default(initial)
    .describe(description);
}

/** A whole number that may be left unset, which zero also means unless `whenZero` is given. */
export function optionalCount(description: string, whenZero?: number): z.ZodOptional<z.ZodType<number | undefined>> {
  return z
    .int()
    .transform((value) => (value > 0 ? value : whenZero))
    .optional()
    .describe(description);
}

/** Like `count`, but fractions are allowed. */
export function amount(initial: number, description: string, whenZero = initial): z.ZodDefault<z.ZodNumber> {
  return z
    .number()
    .overwrite((value) => (value > 0 ? value : whenZero))
    .default(initial)
    .describe(description);
}

export function foldCase(value: unknown): unknown {
  return typeof value === "string" ? value.trim().toLowerCase() || undefined : value;
}

/** One of a few words, in any case. The first is the default. */
export function choice<const T extends string>(words: [T, ...T[]], description: string): z.ZodPrefault<z.ZodType<T>> {
  return z.preprocess(foldCase, z.enum(words).default(words[0])).prefault(words[0]).describe(description);
}

/** People write chat and sender ids as numbers as often as they quote them. */
export const identifier = z.union([z.string(), z.int()]).transform(String);

/** A section that is read without complaint and has no effect. */
export const ignored = z.looseObject({}).optional().describe("Accepted and not used.");
