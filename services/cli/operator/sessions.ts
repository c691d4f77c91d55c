import type { ChatMessage } from "#core/protocol";
import type { SessionCopy } from "#infra/storage";
import { listSessions, SessionChanges, type Sessions, unknownSession } from "#runtime/admin";
import { dim, printable } from "../terminal.ts";
import { withSessions } from "./deployment.ts";
import { oneLine, ProgressLine, printJson, printTable, runBatch, say } from "./output.ts";

export function list(options: { search?: string; limit: number; all?: boolean; json?: boolean }): Promise<void> {
  return withSessions({}, async (sessions) => {
    const progress = new ProgressLine("Reading sessions");
    const limit = options.all ? Number.POSITIVE_INFINITY : options.limit;
    const page = await listSessions(sessions, { search: options.search, limit, onProgress: progress.update });
    progress.clear();
    if (page.more) say(`These are the newest ${limit}. For more, use --limit, --all or --search.`);
    if (options.json) return printJson(page.sessions);
    if (page.sessions.length === 0) return say(options.search ? "No session matches." : "There are no sessions yet.");
    printTable(
      ["UPDATED", "STATUS", "MESSAGES", "AGENT", "CHAT", "KEY"],
      page.sessions.map((row) => [
        row.updated_at.replace(/\.\d+/, ""),
        row.status,
        String(row.messages),
        oneLine(row.agent_id, 24),
        oneLine([row.channel, row.chat_id].filter(Boolean).join(":"), 32),
        oneLine(row.session_key, 1024),
      ]),
    );
  });
}

export async function readOrFail(sessions: Sessions, given: string): Promise<SessionCopy> {
  const copy = await sessions.read(await sessions.resolve(given.trim()));
  if (!copy) throw unknownSession(given);
  return copy;
}

export function visibleMessages({ messages, firstSeq, visibleFrom }: SessionCopy): ChatMessage[] {
  return messages.slice(visibleFrom - firstSeq);
}

export function show(given: string, { json }: { json?: boolean }): Promise<void> {
  return withSessions({}, async (sessions) => {
    const copy = await readOrFail(sessions, given);
    const { key, scope, aliases, summary } = copy;
    const messages = visibleMessages(copy);
    // This is also PicoClaw's legacy format, so `import` reads it.
    if (json) return printJson({ key, scope, aliases, summary, messages });

    const paragraph = (title: string, text: string): void =>
      console.log(`${dim(printable(title), process.stdout)}\n${printable(text)}\n`);
    paragraph("session", key);
    if (summary) paragraph("summary", summary);
    for (const { role, content, created_at = "", tool_calls = [], media = [] } of messages) {
      const calls = tool_calls.map(({ function: call }) => `→ ${call.name} ${call.arguments}`);
      paragraph(`${role} ${created_at}`.trim(), [content, ...calls, ...media].filter(Boolean).join("\n"));
    }
  });
}

const WORDS = { delete: ["Deleting", "Deleted"], compact: ["Compacting", "Compacted"] } as const;

export function change(
  action: keyof typeof WORDS,
  keys: string[],
  { filesOnly, json }: { filesOnly?: boolean; json?: boolean },
): Promise<void> {
  return withSessions({ filesOnly, destructive: true }, (sessions) => {
    const changes = new SessionChanges(sessions);
    const run = async (given: string): Promise<string> => {
      const key = await sessions.resolve(given.trim());
      await changes[action](key);
      return key;
    };
    return runBatch({ words: [...WORDS[action], "session"], items: keys, nameOf: String, run, json });
  });
}
