import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { type Config, defaultAgentId, isPublic, resolveAgent } from "#core/config";
import { CHANNEL_PATTERN, type InboundContext, parseJson } from "#core/protocol";
import type { LastChat } from "./last-chat.ts";
import { jobFrom } from "./schedules.ts";
import { HEARTBEAT_ID, type JobStore } from "./store.ts";
import { appendText, readText } from "./workspace-text.ts";

const FIRST_BEAT_MS = 1000;
const MARKER = "Add your heartbeat tasks below this line:";
const TEMPLATE = `# Heartbeat

The agent does the tasks in this file at each heartbeat. While there are none, no model is called.

${MARKER}
`;
const NO_CHAT = { channel: "cli", chat_id: "direct" };

function inWorkspace(config: Config, ...path: string[]): string {
  return join(resolveAgent(config, defaultAgentId(config)).workspace, ...path);
}

export function hasTasks(text: string): boolean {
  const marker = text.indexOf(MARKER);
  if (marker < 0) return text.trim() !== "";
  return /^\s*[^\s#]/m.test(text.slice(marker + MARKER.length));
}

/** Makes the heartbeat's job agree with the config. A replica that starts later does not move the next beat. */
export async function scheduleHeartbeat(config: Config, store: JobStore, nowMs: number): Promise<void> {
  const { enabled, interval } = config.heartbeat;
  const schedule = { kind: "every", everyMs: interval * 60_000 } as const;
  await store.change(HEARTBEAT_ID, (job) => {
    if (!enabled) return undefined;
    if (job) return { ...job, schedule, nextRunAtMs: Math.min(job.nextRunAtMs ?? nowMs, nowMs + schedule.everyMs) };
    const draft = { id: HEARTBEAT_ID, schedule, message: "", context: NO_CHAT, nextRunAtMs: nowMs + FIRST_BEAT_MS };
    return { ...jobFrom(config, draft, nowMs), sessionKey: HEARTBEAT_ID };
  });
}

/** The message of a beat and its chat, or nothing while there are no tasks. */
export async function heartbeatMessage(
  config: Config,
  lastChat: LastChat,
): Promise<{ message: string; context: InboundContext } | undefined> {
  const file = inWorkspace(config, "HEARTBEAT.md");
  const tasks = await readText(file);
  // The workspace may be read-only, and the template is only a hint.
  if (tasks === undefined) await writeFile(file, TEMPLATE, { flag: "wx" }).catch(() => {});
  if (!tasks || !hasTasks(tasks)) return undefined;

  const chat = isPublic(config) ? undefined : ((await lastChat.read()) ?? (await filedChat(config)));
  const message = `This is a scheduled heartbeat. The local time is ${new Date().toString()}.
Do the tasks in HEARTBEAT.md, which follows. Nobody sees your answer, so use the message tool to tell the user something. If nothing needs attention, answer just HEARTBEAT_OK.

${tasks}`;
  return { message, context: { ...(chat ?? NO_CHAT), sender_id: HEARTBEAT_ID } };
}

/** The last chat that PicoClaw noted. */
async function filedChat(config: Config): Promise<InboundContext | undefined> {
  const state = parseJson((await readText(inWorkspace(config, "state", "state.json")).catch(() => "")) ?? "");
  const [, named = "", chat_id] = /^([^:]+):(.+)$/s.exec(String(Object(state).last_channel)) ?? [];
  const channel = named.toLowerCase();
  return chat_id && CHANNEL_PATTERN.test(channel) ? { channel, chat_id } : undefined;
}

export function logBeat(config: Config, outcome: string): Promise<void> {
  const line = `[${new Date().toISOString()}] ${outcome.replace(/\s+/g, " ")}\n`;
  return appendText(inWorkspace(config, "heartbeat.log"), line);
}
