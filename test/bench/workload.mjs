// The turn that every system is asked to take: a message, a model call that asks for `append_file`, and an answer in pieces.
import { appendFile } from "node:fs/promises";
import { join } from "node:path";

/** `{ modelUrl, workspace, system, tools }`, and whatever else the harness gives this process. */
export const setup = JSON.parse(process.env.BENCH_SETUP ?? "{}");

export const PAUSE_MS = 1500;
export const MESSAGES_PER_CHAT = 10;
export const PIECES = 100;
export const PIECE_GAP_MS = 10;
export const APPEND = { path: "log.txt", content: "noted\n" };
const JOIN_MS = 100;

export const questionIn = (chat) => `Please make a note for <${chat}>.`;
export const chatOf = (question) => /make a note for <(.+?)>/.exec(question)?.[1];

/** The answer names its chat and counts the chat's questions, so a lost history or a crossed stream shows. */
export const answerPieces = (chat, questions) => [...Array(PIECES - 1).fill("word "), `${chat}/${questions}.`];

/** Milliseconds on a clock that all processes share. */
export const now = () => Number(process.hrtime.bigint()) / 1e6;

export async function appendTool({ path, content }) {
  await appendFile(join(setup.workspace, path), content);
  return `Appended to ${path}`;
}

/**
 * The agent loop, for the systems that leave it to the programmer. `step` makes a result durable. `say(text, last)` is
 * given the answer's pieces, and without it the model is not asked to stream.
 */
export async function agentLoop({ openai, history, question, say, step = (_name, work) => work() }) {
  const messages = [...history, { role: "user", content: question }];
  for (;;) {
    const message = await step("model", () => askModel(openai, messages, say));
    messages.push(message);
    if (!message.tool_calls) return messages;
    for (const call of message.tool_calls) {
      const content = await step("tool", () => appendTool(JSON.parse(call.function.arguments)));
      messages.push({ role: "tool", tool_call_id: call.id, content });
    }
  }
}

async function askModel(openai, messages, say) {
  const reply = await openai.chat.completions.create({
    model: "scripted",
    messages: [{ role: "system", content: setup.system }, ...messages],
    tools: setup.tools,
    stream: say !== undefined,
  });
  if (!say) return reply.choices[0].message;
  const message = { role: "assistant", content: "" };
  for await (const { choices } of reply) {
    const { content, tool_calls } = choices[0].delta;
    // The scripted model sends a call whole.
    if (tool_calls) message.tool_calls = tool_calls;
    if (content) {
      message.content += content;
      await say(content, false);
    }
  }
  if (!message.tool_calls) await say("", true);
  return message;
}

/**
 * A `say` for the systems that store what they stream. Nobody would pay for a synced write for each token, so it writes
 * the first piece at once, and then what has come every `JOIN_MS`.
 */
export function joiningPieces(write) {
  let text = "";
  let writtenAt = -Infinity;
  return async (piece, last) => {
    text += piece;
    if (!last && now() - writtenAt < JOIN_MS) return;
    await write({ text, last });
    text = "";
    writtenAt = now();
  };
}

/** Reads what `joiningPieces` wrote. */
export async function hearJoined(updates, hear) {
  for await (const { text, last } of updates) {
    if (text) hear(text);
    if (last) return;
  }
}
