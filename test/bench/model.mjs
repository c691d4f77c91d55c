// The scripted model, in a process of its own so that its CPU counts against no system. It asks for read_file, and
// answers once it has the result. `/v1/chat/completions` replies at once, `/500/v1/...` after 500 ms.
// With `/append/` in the path it asks for append_file instead.
import { createServer } from "node:http";
import { ANSWER } from "./workload.mjs";

let calls = 0;
let openTurns = 0;
let mostOpen = 0;
let first;

const server = createServer((request, response) => {
  const chunks = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    const body = Buffer.concat(chunks);
    first ??= JSON.parse(body);
    const call = {
      id: `call_${++calls}`,
      type: "function",
      function: request.url.includes("/append/")
        ? { name: "append_file", arguments: '{"path":"log.txt","content":"x"}' }
        : { name: "read_file", arguments: '{"path":"notes.txt"}' },
    };
    const hasResult = body.lastIndexOf('"role":"tool"') > body.lastIndexOf('"role":"user"');
    const message = hasResult
      ? { role: "assistant", content: ANSWER }
      : { role: "assistant", content: null, tool_calls: [call] };
    const tokens = Math.ceil(body.length / 4);
    const reply = JSON.stringify({
      id: `reply_${calls}`,
      object: "chat.completion",
      model: "scripted",
      choices: [{ index: 0, message, finish_reason: hasResult ? "stop" : "tool_calls" }],
      usage: { prompt_tokens: tokens, completion_tokens: 10, total_tokens: tokens + 10 },
    });
    const send = () => {
      if (hasResult) openTurns--;
      response.writeHead(200, { "content-type": "application/json", "content-length": reply.length }).end(reply);
    };
    if (!hasResult) mostOpen = Math.max(mostOpen, ++openTurns);
    const delay = Number(request.url.split("/")[1]);
    if (delay) setTimeout(send, delay);
    else send();
  });
});
server.keepAliveTimeout = 60_000;
server.listen({ port: 0, host: "127.0.0.1", backlog: 16_384 }, () => process.send(server.address().port));

process.on("message", () => {
  process.send({ first, mostOpen });
  mostOpen = 0;
});
process.on("disconnect", () => process.exit());
