import { expect, it } from "vitest";
import { says } from "../support/scripted-model.ts";
import { ownStack } from "../support/use-stack.ts";

// A cluster confirms a consumer once it has elected a leader for it. With a node down, that often outlasts the request.
it("drains the inbound stream though NATS never confirms a new consumer in time", async () => {
  const stack = await ownStack({
    services: { ingress: 0 },
    brokerSettings: { nats: 'mappings { "$JS.API.CONSUMER.CREATE.KRILL_INBOUND.*": "unconfirmed.$1" }' },
  });
  const created: string[] = [];
  stack.nats.subscribe("unconfirmed.*", {
    callback(_error, { subject, data }) {
      const [, name] = subject.split(".");
      created.push(name);
      stack.nats.publish(`$JS.API.CONSUMER.DURABLE.CREATE.KRILL_INBOUND.${name}`, data, { reply: "nobody" });
    },
  });
  await stack.nats.flush();
  const ingress = await stack.start("ingress");
  await ingress.logged("draining the inbound stream");

  expect(await stack.chat([says("hello")]).ask("hi")).toMatchObject({ content: "hello" });
  expect(new Set(created).size).toBe(1);
});

it("reads a stream though the first consumer goes to a node that is dead", async () => {
  const stack = await ownStack({
    brokerSettings: { nats: 'mappings { "$JS.API.CONSUMER.CREATE.KRILL_OUTBOUND": "placing" }' },
  });
  let asked = 0;
  stack.nats.subscribe("placing", {
    callback(_error, message) {
      if (++asked === 1) return;
      const request = message.json<any>();
      const body = JSON.stringify({ ...request, config: { ...request.config, durable_name: `live${asked}` } });
      stack.nats.publish(`$JS.API.CONSUMER.DURABLE.CREATE.KRILL_OUTBOUND.live${asked}`, body, { reply: message.reply });
    },
  });
  await stack.nats.flush();
  const { channel } = await stack.chat([says("hello")]).ask("hi");

  const body = JSON.stringify({ channel, within_ms: 60_000 });
  const reply = await stack.nats.request("krill.control.missed", body, { timeout: 30_000 });
  expect(reply.json()).toMatchObject({ ok: true, messages: [{ content: "hello" }] });
  expect(asked).toBe(2);
});
