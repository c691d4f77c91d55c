// What stored jobs cost while none is due, and how late one that is due starts.
import { setTimeout as sleep } from "node:timers/promises";
import { loadConfig } from "#core/config";
import { silentLogger } from "#infra/telemetry";
import { jobFrom, Schedules } from "#runtime/schedules";
import { until } from "../support/wait.ts";
import { type Model, printTable, spread } from "./harness.ts";
import { startKrill } from "./systems.ts";
import { cpuMs } from "./usage.ts";

const STORED = 100_000;
const ROUND_SEC = 20;
const DUE_JOBS = 20;

type Krill = Awaited<ReturnType<typeof startKrill>>;

/** Fills Redis only: nothing reads a record while Redis has its job. */
async function storeJobs({ stack }: Krill, count: number) {
  Object.assign(process.env, { KRILL_HOME: stack.home });
  const settings = await loadConfig();
  const { store } = new Schedules(settings, stack.redis, silentLogger);
  const add = (number: number) => {
    const draft = {
      message: "Remind me to water the plants.",
      context: { channel: "bench", chat_id: `chat${number}` },
      schedule: { kind: "every", everyMs: 86_400_000 } as const,
      nextRunAtMs: Date.now() + 86_400_000 + number,
    };
    const job = jobFrom(settings.config, draft, Date.now());
    return store.change(job.id, () => job, { save: false });
  };
  for (let done = 0; done < count; done += 1000)
    await Promise.all(Array.from({ length: 1000 }, (_, n) => add(done + n)));
}

/** From a job's due time to the start of its turn. */
async function lateness({ stack }: Krill) {
  const started = new Map<string, number>();
  stack.nats.subscribe("krill.events.>", {
    callback(_error, message) {
      const { kind, scope } = message.json<any>();
      if (kind === "agent.turn.start") started.set(scope.chat_id, Date.now());
    },
  });
  const late: number[] = [];
  for (let number = 0; number < DUE_JOBS; number++) {
    const [chat_id, dueAt] = [`due${number}`, Date.now() + 50 * number];
    await stack.control("schedule", { channel: "jobs", chat_id, content: "Go.", at: new Date(dueAt).toISOString() });
    late.push((await until("the turn to start", () => started.get(chat_id))) - dueAt);
  }
  return late;
}

export async function schedules(model: Model, { rounds }: { rounds: number }) {
  const systems = await Promise.all([startKrill(model.url()), startKrill(model.url())]);
  await storeJobs(systems[1], STORED);
  await sleep(40_000); // V8 tidies up for a while after any work.
  const used = () => systems.map(({ pids }) => cpuMs(Object.values(pids)));
  const percents: number[][] = [];
  while (percents.length < rounds) {
    const before = used();
    await sleep(ROUND_SEC * 1000);
    percents.push(used().map((ms, index) => (ms - before[index]) / ROUND_SEC / 10));
  }
  const rows: string[][] = [];
  for (const [index, krill] of systems.entries()) {
    const memory = /used_memory:(\d+)/.exec(await krill.stack.redis.info("memory"))?.[1];
    const idle = spread(percents.map((round) => round[index]));
    rows.push([`${index * STORED}`, idle, spread(await lateness(krill), 0), (Number(memory) / 2 ** 20).toFixed(0)]);
    await krill.close();
  }
  printTable("Stored jobs", [["Jobs", "Idle, % of a core", "From due to started, ms", "Redis, MB"], ...rows]);
}
