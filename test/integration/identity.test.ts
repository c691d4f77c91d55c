import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { readDeployment } from "#infra/nats";
import { runKrill } from "../support/processes.ts";
import { masters } from "../support/redis-keys.ts";
import { says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { until } from "../support/wait.ts";

const services = { ingress: 0, "turn-worker": 1, "tool-executor": 0, subturn: 0 };
const stack = sharedStack({ services: { ...services, ingress: 1 } });
const other = sharedStack({ services });

const id = () => JSON.parse(stack.read("records/deployment.json")).id;
const inNats = async () => readDeployment(await stack.nats.jetstreamManager()).catch(() => undefined);

it.each(["KRILL_REDIS_URL", "KRILL_NATS_URL", "KRILL_HOME"])(
  "a process with another deployment's %s is refused",
  async (variable) => {
    const mistaken = stack.launch("subturn", { env: { [variable]: other.env[variable] } });

    expect([await mistaken.exited, mistaken.logs.at(-1).code]).toEqual([1, "deployment_mismatch"]);
  },
);

it("brokers that lose their data adopt the identity again", async () => {
  await Promise.all(masters(stack.redis).map((node) => node.flushall()));
  await stack.brokers.nats?.kill();
  rmSync(join(stack.home, "brokers/nats"), { recursive: true });
  await stack.startBroker("nats");

  await until(
    "both to be marked",
    async () => (await stack.redis.get("krill:deployment")) && (await inNats().catch(() => {})),
  );

  expect([await stack.redis.get("krill:deployment"), await inNats()]).toEqual([id(), id()]);
  expect((await stack.chat([says("Still here.")]).ask("hi")).content).toBe("Still here.");
});

it("an empty home is refused until the operator adopts it", async () => {
  const env = { KRILL_HOME: join(stack.home, "new") };
  const refused = stack.launch("subturn", { env });
  expect([await refused.exited, refused.logs.at(-1).msg]).toEqual([1, expect.stringContaining("krill adopt")]);

  const { stdout } = await runKrill(["adopt"], { ...stack.env, ...env });

  expect(stdout).toContain(id());
  expect((await stack.start("subturn", { env })).alive).toBe(true);
});

it("a process with no audience is refused beside a public one, and the doctor reports one that differs", async () => {
  const member = await other.start("subturn", { env: { KRILL_AUDIENCE: "public" } });
  const untold = other.launch("subturn");
  const [exit, doctor] = await Promise.all([untold.exited, runKrill(["doctor", "--no-model"], other.env)]);
  await member.stop();

  expect([exit, untold.logs.at(-1).msg]).toEqual([1, expect.stringContaining("Set KRILL_AUDIENCE")]);
  expect(doctor.stdout).toMatch(/✗ services +turn-worker on .* lacks the krill.audience "public"/);
});
