// A graph of a model node and a ToolNode, with the Postgres checkpointer and its default durability ("async"), which
// does not wait for a checkpoint before the next step. It streams with `streamMode: "messages"`, as its docs advise for a
// model's tokens. That stream is not stored, and only the process that runs the graph can listen to it.
import { tool } from "@langchain/core/tools";
import { MessagesAnnotation, START, StateGraph } from "@langchain/langgraph";
import { ToolNode, toolsCondition } from "@langchain/langgraph/prebuilt";
import { PostgresSaver } from "@langchain/langgraph-checkpoint-postgres";
import { ChatOpenAI } from "@langchain/openai";
import { serveLoads } from "../runner.mjs";
import { appendTool, setup } from "../workload.mjs";

const model = new ChatOpenAI({
  model: "scripted",
  apiKey: "bench",
  configuration: { baseURL: setup.modelUrl },
}).bindTools(setup.tools);
const { name, description, parameters } = setup.tools.find(
  (definition) => definition.function.name === "append_file",
).function;
const checkpointer = PostgresSaver.fromConnString(setup.postgresUrl);
await checkpointer.setup();

const graph = new StateGraph(MessagesAnnotation)
  .addNode("model", async ({ messages }) => ({
    messages: [await model.invoke([{ role: "system", content: setup.system }, ...messages])],
  }))
  .addNode("tools", new ToolNode([tool(appendTool, { name, description, schema: parameters })]))
  .addEdge(START, "model")
  .addConditionalEdges("model", toolsCondition)
  .addEdge("tools", "model")
  .compile({ checkpointer });

serveLoads(async ({ chat, question, hear }) => {
  const stream = await graph.stream(
    { messages: [{ role: "user", content: question }] },
    { configurable: { thread_id: chat }, streamMode: ["messages", "updates"] },
  );
  let answer;
  for await (const [mode, data] of stream) {
    if (mode === "updates") answer = data.model?.messages[0].content;
    else if (data[1].langgraph_node === "model" && data[0].content) hear(data[0].content);
  }
  return answer;
});
