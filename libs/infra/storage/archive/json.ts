import jsonc from "jsonc-parser";
import { decodeText } from "#core/protocol";
import type { Logger } from "#infra/telemetry";

/**
 * Parses a JSON file that a person may have edited, so comments and trailing commas are allowed. An error gives the
 * place and not the text, which is someone's conversation.
 */
export function parseJsonFile(bytes: Buffer, path: string, log: Logger): unknown {
  const text = decodeOrWarn(bytes, path, log);
  try {
    return JSON.parse(text);
  } catch {
    const errors: jsonc.ParseError[] = [];
    const value: unknown = jsonc.parse(text, errors, { allowTrailingComma: true });
    if (!errors[0]) return value;
    const lines = text.slice(0, errors[0].offset).split("\n");
    throw new Error(`not valid JSON at line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}`);
  }
}

function decodeOrWarn(bytes: Buffer, path: string, log: Logger): string {
  try {
    return decodeText(bytes, { fatal: true });
  } catch {
    log.warn({ path }, "session file is not UTF-8; some characters are replaced");
    return decodeText(bytes);
  }
}
