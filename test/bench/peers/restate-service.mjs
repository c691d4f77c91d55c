// A virtual object for each session, with the history as its state and `ctx.run` around each model call and tool.
//
// https://docs.restate.dev/ai/patterns/streaming-responses says that Restate cannot yet stream token by token, and offers
// its pubsub library for updates. So a turn that is given a topic publishes joined pieces there, and one that is not
// gives only the whole answer. The benchmark measures both.
import { createServer } from "node:http2";
import { createPubsubObject } from "@restatedev/pubsub";
import { createPubsubClient } from "@restatedev/pubsub-client";
import * as restate from "@restatedev/restate-sdk";
import OpenAI from "openai";
import { agentLoop, joiningPieces, setup } from "../workload.mjs";

// The SDK uses this, and Node 20 lacks it.
Promise.withResolvers ??= () => {
  const deferred = {};
  deferred.promise = new Promise((resolve, reject) => Object.assign(deferred, { resolve, reject }));
  return deferred;
};

const openai = new OpenAI({ baseURL: setup.modelUrl, apiKey: "bench" });
const pubsub = createPubsubClient({ url: setup.ingressUrl, name: "pubsub" });
const session = restate.object({
  name: "Session",
  handlers: {
    async turn(context, { question, topic }) {
      const messages = await agentLoop({
        openai,
        history: (await context.get("history")) ?? [],
        question,
        // Through the ingress, because the context may not be used inside `run`.
        say: topic && joiningPieces((update) => pubsub.publish(topic, update)),
        step: (name, work) => context.run(name, work),
      });
      context.set("history", messages);
      return messages.at(-1).content;
    },
  },
});

const server = createServer(restate.createEndpointHandler({ services: [session, createPubsubObject("pubsub", {})] }));
server.listen(0, "127.0.0.1", () => process.send(server.address().port));
process.on("disconnect", () => process.exit());
