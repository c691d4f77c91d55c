// A virtual object for each session, with the history as its state and `ctx.run` around each model call and tool.
import { createServer } from "node:http2";
import * as restate from "@restatedev/restate-sdk";
import OpenAI from "openai";
import { agentLoop, setup } from "../workload.mjs";

// The SDK uses this, and Node 20 lacks it.
Promise.withResolvers ??= () => {
  const deferred = {};
  deferred.promise = new Promise((resolve, reject) => Object.assign(deferred, { resolve, reject }));
  return deferred;
};

const openai = new OpenAI({ baseURL: setup.modelUrl, apiKey: "bench" });
const session = restate.object({
  name: "Session",
  handlers: {
    async turn(context) {
      const messages = await agentLoop(openai, (await context.get("history")) ?? [], (name, work) =>
        context.run(name, work),
      );
      context.set("history", messages);
      return messages.at(-1).content;
    },
  },
});

const server = createServer(restate.createEndpointHandler({ services: [session] }));
server.listen(0, "127.0.0.1", () => process.send(server.address().port));
process.on("disconnect", () => process.exit());
