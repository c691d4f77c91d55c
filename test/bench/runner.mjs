// A runner is a process that plays the people: it sends one system messages, listens, and checks every answer.
import { setTimeout as sleep } from "node:timers/promises";
import { answerPieces, MESSAGES_PER_CHAT, now, questionIn } from "./workload.mjs";

/**
 * `turn({ chat, question, hear })` resolves with the answer, and gives `hear` the text as it comes, if there is a `hear`.
 * The harness sends a load, and later "stop", which is answered with the times of every turn once the last has ended.
 * "hearing" is answered with the number of turns that have had their first word and not their answer.
 */
export function serveLoads(turn) {
  const questions = new Map();
  const sent = [];
  let hearing = 0;
  let stopped = false;
  let running;

  async function checkedTurn(chat, stream) {
    questions.set(chat, (questions.get(chat) ?? 0) + 1);
    const times = { sentAt: now(), updates: 0 };
    let heard = "";
    const hear = (text) => {
      if (times.updates++ === 0) hearing++;
      times.firstWordAt ??= now();
      heard += text;
    };
    const answer = await turn({ chat, question: questionIn(chat), hear: stream ? hear : undefined });
    times.endedAt = now();
    if (!stream) hear(answer);
    hearing--;
    const expected = answerPieces(chat, questions.get(chat)).join("");
    if (answer !== expected || heard !== expected)
      throw new Error(`Wrong answer: ${JSON.stringify({ expected, answer, heard })}`);
    return times;
  }

  // Sessions go on from one load to the next, and their first chats differ in length. So at any time there are as many
  // first messages as tenth ones.
  function nextChat(session) {
    sent[session] = (sent[session] ?? session - 1) + 1;
    return `chat-${session}-${Math.floor(sent[session] / MESSAGES_PER_CHAT)}`;
  }

  async function run({ sessions, rampMs, pauseMs, stream = true, turns = Infinity, chats }) {
    const times = [];
    const converse = async (_, session) => {
      await sleep((session / sessions) * rampMs);
      for (let count = 0; count < turns && (count === 0 || !stopped); count++) {
        times.push(await checkedTurn(chats ? `${chats}-${session}` : nextChat(session), stream));
        if (!stopped) await sleep(pauseMs);
      }
    };
    await Promise.all(Array.from({ length: sessions }, converse));
    return times;
  }

  process.on("message", async (message) => {
    if (message === "hearing") return process.send(hearing);
    stopped = message === "stop";
    if (stopped) process.send(await running);
    else running = run(message);
  });
  process.on("disconnect", () => process.exit());
  process.send("ready");
}
