// The yardstick: a loop on the openai client, with histories in memory and nothing durable.
import OpenAI from "openai";
import { agentLoop, serveRuns, setup } from "./workload.mjs";

const openai = new OpenAI({ baseURL: setup.modelUrl, apiKey: "bench" });
const histories = new Map();

serveRuns(async (session) => {
  const messages = await agentLoop(openai, histories.get(session) ?? []);
  histories.set(session, messages);
  return messages.at(-1).content;
});
