// What stored jobs cost while none is due, and how late one that is due starts.
import { loadConfig } from "#core/config";
import { silentLogger } from "#infra/telemetry";
import { jobFrom, Schedules } from "#runtime/schedules";
import { until } from "../support/wait.ts";
import type { Model, Options } from "./harness.ts";
import { idlePercents } from "./idle.ts";
import { type Krill, startKrill } from "./systems.ts";
import { printTable, spread } from "./tables.ts";
import { answerPieces, questionIn } from "./workload.mjs";

const STORED = 100_000;
const DUE_JOBS = 20;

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
  const answers = new Map<string, string>();
  stack.nats.subscribe("krill.outbound.jobs", {
    callback(_error, message) {
      const { chat_id, content } = message.json<any>();
      answers.set(chat_id, content);
    },
  });
  const late: number[] = [];
  for (let number = 0; number < DUE_JOBS; number++) {
    const [chat_id, dueAt] = [`due${number}`, Date.now() + 200 + 10 * number];
    await stack.control("schedule", {
      channel: "jobs",
      chat_id,
      content: questionIn(chat_id),
      at: new Date(dueAt).toISOString(),
    });
    late.push((await until("the turn to start", () => started.get(chat_id))) - dueAt);
    const answer = await until("its answer", () => answers.get(chat_id));
    if (answer !== answerPieces(chat_id, 1).join("")) throw new Error(`Wrong answer in ${chat_id}: ${answer}`);
  }
  return late;
}

export async function schedules(model: Model, options: Options) {
  const systems = await Promise.all([startKrill(model.url(1)), startKrill(model.url(1))]);
  await storeJobs(systems[1], STORED);
  const percents = await idlePercents(
    systems.map(({ pids }) => Object.values(pids)),
    options,
  );
  const rows: string[][] = [];
  for (const [index, krill] of systems.entries()) {
    const memory = /used_memory:(\d+)/.exec(await krill.stack.redis.info("memory"))?.[1];
    const idle = spread(percents[index]);
    rows.push([`${index * STORED}`, idle, spread(await lateness(krill), 0), (Number(memory) / 2 ** 20).toFixed(0)]);
    await krill.close();
  }
  printTable("Stored jobs", [["Jobs", "Idle, % of a core", "From due to started, ms", "Redis, MB"], ...rows]);
}
