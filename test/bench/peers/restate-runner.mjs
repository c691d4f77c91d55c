// A client of Restate's HTTP ingress, in a process of its own. It listens by long polls of a topic for each turn.
import { randomUUID } from "node:crypto";
import { createPubsubClient } from "@restatedev/pubsub-client";
import { serveLoads } from "../runner.mjs";
import { hearJoined, setup } from "../workload.mjs";

// By default it would rest for a second after each poll.
const pubsub = createPubsubClient({ url: setup.ingressUrl, name: "pubsub", pullInterval: { milliseconds: 0 } });

serveLoads(async ({ chat, question, hear }) => {
  const topic = hear && randomUUID();
  const [response] = await Promise.all([
    fetch(`${setup.ingressUrl}/Session/${chat}/turn`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ question, topic }),
    }),
    hear && hearJoined(pubsub.pull({ topic, offset: 0 }), hear),
  ]);
  return response.json();
});
