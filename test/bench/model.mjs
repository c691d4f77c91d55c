// The scripted model, in a process of its own so that its CPU counts against no system. It asks for append_file at once,
// and answers when it has the result. Under `/10/v1` the answer's pieces are 10 ms apart. Under `/10/held/v1` an answer
// also does not end until the harness says "release".
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { APPEND, answerPieces, chatOf, now } from "./workload.mjs";

const RELEASE_GAP_MS = 10;

/** A function for each held answer, which ends it. */
const held = [];
let replies = 0;
let open = 0;
let mostOpen = 0;
let first;

/** `add` sends a part of the message, or keeps it for `end` if the request is not for a stream. */
function startReply(request, response) {
  const head = { id: `reply_${++replies}`, model: "scripted" };
  const message = { role: "assistant", content: null };
  const usage = { prompt_tokens: 2000, completion_tokens: 100, total_tokens: 2100 };
  const event = (choice, more) =>
    `data: ${JSON.stringify({ ...head, object: "chat.completion.chunk", choices: [{ index: 0, ...choice }], ...more })}\n\n`;
  response.setHeader("content-type", request.stream ? "text/event-stream" : "application/json");
  return {
    add(delta) {
      if (request.stream) response.write(event({ delta: response.headersSent ? delta : { ...message, ...delta } }));
      else Object.assign(message, delta, delta.content && { content: (message.content ?? "") + delta.content });
    },
    end(finish_reason) {
      const whole = { ...head, object: "chat.completion", choices: [{ index: 0, message, finish_reason }], usage };
      response.end(
        request.stream ? `${event({ delta: {}, finish_reason }, { usage })}data: [DONE]\n\n` : JSON.stringify(whole),
      );
    },
  };
}

function askForTool(reply) {
  const call = { name: "append_file", arguments: JSON.stringify(APPEND) };
  reply.add({ tool_calls: [{ index: 0, id: `call_${replies}`, type: "function", function: call }] });
  reply.end("tool_calls");
}

async function answer(reply, messages, { gapMs, hold }) {
  const chats = messages.filter(({ role }) => role === "user").map(({ content }) => chatOf(JSON.stringify(content)));
  const result = JSON.stringify(messages.at(-1).content);
  const pieces = result.includes("Appended")
    ? answerPieces(chats.at(-1), chats.filter(Boolean).length)
    : [`The tool failed: ${result}`];
  const end = () => {
    reply.add({ content: pieces.splice(0).join("") });
    reply.end("stop");
    open--;
  };
  mostOpen = Math.max(mostOpen, ++open);
  if (hold) held.push(end);
  for (let due = now() + gapMs; pieces.length > 1; due += gapMs) {
    reply.add({ content: pieces.shift() });
    await sleep(Math.max(Math.round(due - now()), 1));
  }
  if (!hold) end();
}

const server = createServer(async (incoming, response) => {
  const request = await json(incoming);
  first ??= request;
  const reply = startReply(request, response);
  const [, gapMs, manner] = incoming.url.split("/");
  if (request.messages.at(-1).role !== "tool") askForTool(reply);
  else await answer(reply, request.messages, { gapMs: Number(gapMs), hold: manner === "held" });
});
server.keepAliveTimeout = 600_000;
server.listen({ port: 0, host: "127.0.0.1", backlog: 16_384 }, () => process.send(server.address().port));

process.on("message", async (message) => {
  if (message === "report") {
    process.send({ first, open, mostOpen });
    mostOpen = open;
    return;
  }
  for (const end of held.splice(0)) {
    end();
    await sleep(RELEASE_GAP_MS);
  }
});
process.on("disconnect", () => process.exit());
