import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { lastText } from "../support/chat.ts";
import findBrokers from "../support/global-setup.ts";
import { allKeys, isDeduplication, transientKeys } from "../support/redis-keys.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { Stack } from "../support/stack.ts";
import { until } from "../support/wait.ts";

const TURNS_PER_CHAT = 20;
const CHATS_AT_ONCE = 64;
const WARM_UP_TURNS = 2000;
const IDLE_SEC = 5;
/** At 100,000 turns, this is about 50 bytes a turn. */
const ALLOWED_GROWTH_MB = 5;

const REPORT_MEMORY = `process.on("SIGUSR2", () => { gc(); console.log(JSON.stringify({ msg: "memory", ...process.memoryUsage() })); })`;
const { values: flags } = parseArgs({
  options: { turns: { type: "string", default: "100000" }, minutes: { type: "string", default: "120" } },
});
const deadline = Date.now() + Number(flags.minutes) * 60_000;
const megabytes = (bytes: number) => Math.round(bytes / 2 ** 20 / 0.1) / 10;

await findBrokers();
const stack: Stack = await Stack.start({
  watch: false,
  env: {
    NODE_OPTIONS: `--max-old-space-size=512 --expose-gc --import=data:text/javascript,${encodeURIComponent(REPORT_MEMORY)}`,
  },
  brokerSettings: { redis: "appendfsync everysec" },
  config: {
    agents: { defaults: { max_parallel_turns: CHATS_AT_ONCE } },
    krill: { idle_evict_sec: IDLE_SEC, lock_sec: 8 },
  },
  model(request) {
    stack.model.requests.length = 0;
    if (lastText(request) === "write") return callsTool("append_file", { path: "soak.txt", content: "x" });
    return lastText(request) === "delegate" ? callsTool("subagent", { task: "think" }) : says("Fine.");
  },
});

const waiting = new Map<string, () => void>();
const totals = { chats: 0, replies: 0, errors: 0 };
stack.nats.subscribe("krill.outbound.soak", {
  callback(_error, message) {
    const { final, kind, chat_id } = message.json<any>();
    if (!final) return;
    if (++totals[kind === "reply" ? "replies" : "errors"] % 10_000 === 0) console.log(`${totals.replies} turns`);
    waiting.get(chat_id)?.();
  },
});

async function converse(count: number) {
  const last = totals.chats + Math.ceil(count / TURNS_PER_CHAT);
  const person = async () => {
    while (totals.chats < last && Date.now() < deadline) {
      const chat_id = `chat-${++totals.chats}`;
      for (let turn = 0; turn < TURNS_PER_CHAT; turn++) {
        const answered = new Promise<void>((resolve) => waiting.set(chat_id, resolve));
        const content = { 3: "write", 7: "delegate", 13: "write" }[turn] ?? "hello";
        stack.nats.publish("krill.inbound.soak", JSON.stringify({ chat_id, message_id: turn, content }));
        await answered;
      }
      waiting.delete(chat_id);
    }
  };
  await Promise.all(Array.from({ length: CHATS_AT_ONCE }, person));
}

async function measureWhenIdle() {
  await sleep(IDLE_SEC * 1000);
  await until("Redis to empty", async () => (await transientKeys(stack.redis)).length === 0).catch(() => {});
  const keys = await allKeys(stack.redis);
  const figures: Record<string, number> = {
    "leaked keys": (await transientKeys(stack.redis)).length,
    "de-duplication keys": keys.filter(isDeduplication).length,
    "other keys": keys.filter((key) => !isDeduplication(key)).length,
    "Redis MB": megabytes(Number(/used_memory:(\d+)/.exec(await stack.redis.info("memory"))?.[1])),
  };
  for (const service of stack.processes) {
    service.logs.length = 0;
    service.signal("SIGUSR2");
    const { heapUsed, rss } = await service.logged("memory");
    Object.assign(figures, {
      [`${service.name} heap MB`]: megabytes(heapUsed),
      [`${service.name} RSS MB`]: megabytes(rss),
    });
  }
  return figures;
}

try {
  const cold = await measureWhenIdle();
  // Modules that load on first use, and compiled code, are not a leak.
  await converse(WARM_UP_TURNS);
  const warm = await measureWhenIdle();
  const began = Date.now();
  await converse(Number(flags.turns));
  console.log({ ...totals, seconds: (Date.now() - began) / 1000 });
  const end = await measureWhenIdle();

  const names = Object.keys(end);
  console.table(
    Object.fromEntries(names.map((name) => [name, { cold: cold[name], warm: warm[name], end: end[name] }])),
  );
  const grew = names.some((name) => name.includes("heap") && end[name] > warm[name] + ALLOWED_GROWTH_MB);
  process.exitCode = grew || end["leaked keys"] > 0 || totals.errors > 0 ? 1 : 0;
} finally {
  await stack.close();
}
process.exit();
