// A workflow for each turn, with a step for each model call and tool. The history is the workflow's input and output,
// which DBOS stores.
import { DBOS } from "@dbos-inc/dbos-sdk";
import OpenAI from "openai";
import { agentLoop, serveRuns, setup } from "../workload.mjs";

const openai = new OpenAI({ baseURL: setup.modelUrl, apiKey: "bench" });
const turn = DBOS.registerWorkflow(
  (history) => agentLoop(openai, history, (name, work) => DBOS.runStep(work, { name })),
  { name: "turn" },
);
DBOS.setConfig({ name: "bench", systemDatabaseUrl: setup.postgresUrl, runAdminServer: false, logLevel: "error" });
await DBOS.launch();

const histories = new Map();
serveRuns(async (session) => {
  const messages = await turn(histories.get(session) ?? []);
  histories.set(session, messages);
  return messages.at(-1).content;
});
