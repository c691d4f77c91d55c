import { createRequire } from "node:module";
import { errorText, KrillError } from "#core/protocol";

export interface Pattern {
  test(text: string): boolean;
}

/** Compiles RE2 syntax, which has inline flags such as `(?i)` and matches in linear time. Unanchored. */
export function compilePattern(source: string): Pattern {
  // Loaded on first use, since most configs hold no pattern.
  const { RE2JS } = createRequire(import.meta.url)("re2js") as typeof import("re2js");
  try {
    const compiled = RE2JS.compile(source);
    return { test: (text) => compiled.matcher(text).find() };
  } catch (cause) {
    const message = `${errorText(cause)}. Patterns use RE2 syntax, which has no look-around or back-references.`;
    throw new KrillError("invalid_pattern", message, { cause });
  }
}
