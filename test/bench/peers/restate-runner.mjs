// A client of Restate's HTTP ingress.
import { request } from "node:http";
import { json } from "node:stream/consumers";
import { serveRuns, setup } from "../workload.mjs";

serveRuns(
  (session) =>
    new Promise((resolve, reject) => {
      request(`${setup.ingressUrl}/Session/${session}/turn`, { method: "POST" }, (response) => resolve(json(response)))
        .on("error", reject)
        .end();
    }),
);
