// A graph of a model node and a ToolNode, with the Postgres checkpointer and its default durability ("async").
import { tool } from "@langchain/core/tools";
import { MessagesAnnotation, START, StateGraph } from "@langchain/langgraph";
import { ToolNode, toolsCondition } from "@langchain/langgraph/prebuilt";
import { PostgresSaver } from "@langchain/langgraph-checkpoint-postgres";
import { ChatOpenAI } from "@langchain/openai";
import { QUESTION, readTool, serveRuns, setup } from "../workload.mjs";

const model = new ChatOpenAI({
  model: "scripted",
  apiKey: "bench",
  configuration: { baseURL: setup.modelUrl },
}).bindTools(setup.tools);
const { name, description, parameters } = setup.tools.find(
  (definition) => definition.function.name === "read_file",
).function;
const checkpointer = PostgresSaver.fromConnString(setup.postgresUrl);
await checkpointer.setup();

const graph = new StateGraph(MessagesAnnotation)
  .addNode("model", async ({ messages }) => ({
    messages: [await model.invoke([{ role: "system", content: setup.system }, ...messages])],
  }))
  .addNode("tools", new ToolNode([tool(readTool, { name, description, schema: parameters })]))
  .addEdge(START, "model")
  .addConditionalEdges("model", toolsCondition)
  .addEdge("tools", "model")
  .compile({ checkpointer });

serveRuns(async (thread_id) => {
  const { messages } = await graph.invoke(
    { messages: [{ role: "user", content: QUESTION }] },
    { configurable: { thread_id } },
  );
  return messages.at(-1).content;
});
