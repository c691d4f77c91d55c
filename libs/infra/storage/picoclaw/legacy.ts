import { basename } from "node:path";
import { z } from "zod";
import { ChatMessage, describeIssues, errorText, optional } from "#core/protocol";
import type { Logger } from "#infra/telemetry";
import { readIfAny } from "../archive/disk.ts";
import { parseJsonFile } from "../archive/json.ts";
import { isStorable } from "../archive/lines.ts";

const LegacyFile = z.object({
  key: optional(z.string()),
  messages: z.array(z.unknown()).nullable(),
  summary: optional(z.string()),
});

/** A session from before JSONL: one JSON document. */
export interface LegacySession {
  /** From the content, else from the file's name. */
  key: string;
  keyIsStated: boolean;
  messages: ChatMessage[];
  summary: string;
}

/** Nothing if the file is missing or is not a session. */
export function readLegacy(path: string, log: Logger): LegacySession | undefined {
  const bytes = readIfAny(path);
  if (!bytes) return undefined;
  let file: z.infer<typeof LegacyFile>;
  try {
    file = LegacyFile.parse(parseJsonFile(bytes, path, log));
  } catch (error) {
    const reason = error instanceof z.ZodError ? describeIssues(error) : errorText(error);
    log.warn({ path, reason }, "not a session file; left as it is");
    return undefined;
  }

  const messages = (file.messages ?? []).flatMap((item, index) => {
    const { data, error } = ChatMessage.safeParse(item);
    if (error) log.warn({ path, index, reason: describeIssues(error) }, "damaged message in a session file");
    return data && isStorable(data) ? [data] : [];
  });
  return {
    key: file.key || basename(path, ".json"),
    keyIsStated: Boolean(file.key),
    messages,
    summary: file.summary ?? "",
  };
}
