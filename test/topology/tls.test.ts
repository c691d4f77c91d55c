import { describe, expect, it, onTestFinished } from "vitest";
import { cleanEnv, type Env, KrillProcess, runKrill } from "../support/processes.ts";
import { says, scriptedModel } from "../support/scripted-model.ts";
import { hasServerPrograms } from "../support/servers.ts";
import { PASSWORD, tlsBrokers } from "./layouts.ts";

function launch(name: string, env: Env) {
  const service = new KrillProcess([name], env);
  onTestFinished(async () => void (await service.kill()));
  return service;
}

describe.runIf(await hasServerPrograms())("over TLS", () => {
  it("a message is answered, but only with the right passwords and a trusted certificate", async () => {
    const { root, certificate, urls } = await tlsBrokers();
    const model = await scriptedModel([says("Over TLS.")]);
    onTestFinished(() => model.close());
    const env = {
      ...cleanEnv(),
      ...urls(PASSWORD),
      KRILL_HOME: root,
      KRILL_HTTP_PORT: "0",
      KRILL_MODEL: "scripted",
      OPENAI_API_KEY: "sk-test",
      OPENAI_BASE_URL: model.url,
      NODE_EXTRA_CA_CERTS: certificate,
    };
    const services = [launch("ingress", env), launch("turn-worker", env)];
    const untrusting = launch("subturn", { ...env, NODE_EXTRA_CA_CERTS: undefined });
    const mistaken = launch("subturn", { ...env, ...urls("wrong") });

    await Promise.all(services.map((service) => service.logged("ready")));
    expect((await runKrill(["send", "hello"], env)).stdout).toContain("Over TLS.");
    expect(services.map(({ stdout }) => stdout).join()).not.toContain(encodeURIComponent(PASSWORD));

    expect((await untrusting.logged("waiting for Redis")).cause).toMatch(/self.signed/);
    expect((await untrusting.logged("waiting for NATS")).cause).toMatch(/self.signed/);
    expect([await mistaken.exited, mistaken.stdout]).toEqual([1, expect.stringMatching(/Check the .*password/)]);
  });
});
