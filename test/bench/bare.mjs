// The yardstick: a loop on the openai client, with histories in memory and nothing durable. Its listener is a function in
// the same process.
import OpenAI from "openai";
import { serveLoads } from "./runner.mjs";
import { agentLoop, setup } from "./workload.mjs";

const openai = new OpenAI({ baseURL: setup.modelUrl, apiKey: "bench" });
const histories = new Map();

serveLoads(async ({ chat, question, hear }) => {
  const say = (text) => text && hear(text);
  const messages = await agentLoop({ openai, history: histories.get(chat) ?? [], question, say });
  histories.set(chat, messages);
  return messages.at(-1).content;
});
