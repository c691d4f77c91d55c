// What `exec` does with a job that is already there. Results have PicoClaw's shape, which skills rely on.
import { setTimeout as sleep } from "node:timers/promises";
import { KrillError } from "#core/protocol";
import type { SecretFilter } from "../secrets.ts";
import { UNREAD_BYTES } from "./job-store.ts";
import type { BackgroundJobs, Job } from "./jobs.ts";
import { keystrokes } from "./keys.ts";
import { excerptOf } from "./output.ts";

/** How long a program is given to answer keys. */
const ANSWER_MS = 300;
const LOST = "The executor that ran this job has stopped, and the job with it. It may have done part of its work.";

export interface JobRequest {
  action: "list" | "poll" | "read" | "write" | "send-keys" | "kill";
  sessionId?: string;
  data?: string;
  keys?: string;
}

interface JobContext {
  jobs: BackgroundJobs;
  session: string;
  secrets: SecretFilter;
  /** Throws if the job must not be sent this text. */
  screenInput(job: Job, text: string): Promise<void>;
}

function stateOf({ status, exit }: Job): object {
  return status === "lost"
    ? { status: "done", exitCode: -1, error: LOST }
    : { status, exitCode: exit?.code || undefined };
}

export async function actOnJob({ action, sessionId, data, keys }: JobRequest, context: JobContext): Promise<object> {
  const { jobs, session, secrets } = context;
  const all = await jobs.list(session);
  if (action === "list") {
    const sessions = all.map((job) => {
      const { id, command, pid, startedAt } = job;
      return { id, command, ...stateOf(job), pid, startedAt: Math.floor(startedAt / 1000) };
    });
    return { sessions };
  }

  const needed = <T>(name: string, value: T | undefined): T => {
    if (value) return value;
    throw new KrillError("invalid_arguments", `${name} is required for action "${action}"`);
  };
  const job = all.find(({ id }) => id === needed("sessionId", sessionId));
  if (!job)
    throw new KrillError(
      "unknown_job",
      `session not found: ${needed("sessionId", sessionId)}. Action "list" shows this chat's jobs`,
    );
  const output = async (): Promise<string | undefined> =>
    (await excerptOf(await jobs.takeOutput(session, job), UNREAD_BYTES, secrets)) || undefined;
  if (action === "poll") return { sessionId, ...stateOf(job) };
  if (action === "read") return { sessionId, ...stateOf(job), output: await output() };

  if (job.status !== "running") {
    throw new KrillError(
      "job_ended",
      job.status === "lost" ? LOST : `the job has already exited with code ${job.exit?.code}`,
    );
  }
  if (action === "kill") {
    await jobs.kill(session, job);
    return { sessionId, status: "done" };
  }
  const typed =
    action === "write" ? needed("data", data) : keystrokes(needed("keys", keys), job.applicationCursor ?? false);
  // Without a terminal, nothing turns the Enter key into the end of a line.
  const text = action === "send-keys" && !job.pty ? typed.replaceAll("\r", "\n") : typed;
  if (action === "write") await context.screenInput(job, text);
  await jobs.send(session, job, text);
  if (action === "write") return { sessionId, status: job.status };
  await sleep(ANSWER_MS);
  const after = (await jobs.list(session)).find(({ id }) => id === job.id) ?? job;
  return { sessionId, ...stateOf(after), output: await output() };
}
