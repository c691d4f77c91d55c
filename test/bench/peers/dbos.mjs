// A workflow for each turn, with a step for each model call and tool. The history is the workflow's input and output,
// which DBOS stores. The model's step writes to a durable stream, as https://docs.dbos.dev/ai/streaming advises, but
// joins pieces, which that page does not. The listener reads the stream in the same process, as a web handler would.
import { DBOS } from "@dbos-inc/dbos-sdk";
import OpenAI from "openai";
import { serveLoads } from "../runner.mjs";
import { agentLoop, hearJoined, joiningPieces, setup } from "../workload.mjs";

const openai = new OpenAI({ baseURL: setup.modelUrl, apiKey: "bench" });
const turn = DBOS.registerWorkflow(
  (history, question) => {
    const say = joiningPieces((update) => DBOS.writeStream("answer", update));
    return agentLoop({ openai, history, question, say, step: (name, work) => DBOS.runStep(work, { name }) });
  },
  { name: "turn" },
);
DBOS.setConfig({ name: "bench", systemDatabaseUrl: setup.postgresUrl, runAdminServer: false, logLevel: "error" });
await DBOS.launch();

const histories = new Map();
serveLoads(async ({ chat, question, hear }) => {
  const workflow = await DBOS.startWorkflow(turn)(histories.get(chat) ?? [], question);
  await hearJoined(DBOS.readStream(workflow.workflowID, "answer"), hear);
  const messages = await workflow.getResult();
  histories.set(chat, messages);
  return messages.at(-1).content;
});
