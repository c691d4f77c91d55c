// Turns with no I/O. After each step the state goes through JSON, as it does when another worker takes over.
import { expect, it } from "vitest";
import { message, originIn, testSession } from "../../../test/support/session.ts";
import * as turn from "./index.ts";

const call = (name: string) => ({ id: name, type: "function", function: { name, arguments: "{}" } });
const asks = (...tools: string[]) => ({ content: "", tool_calls: tools.map(call), finish_reason: "tool_calls" });
const says = (content: string) => ({ content, tool_calls: [], finish_reason: "stop" });
const prepared = (items) => items.map((item) => ({ item, content: item.content, media: [] }));

/** Performs steps until one waits. Returns that step, and the effects on the way. */
function run(session: turn.Session, replies: any[] = []) {
  const effects: turn.Effect[] = [];
  for (;;) {
    const step: any = turn.nextStep(session);
    const perform = {
      read_signal: () => turn.readSignal(session, step.item),
      announce: () => turn.announceSteering(session, step.item),
      begin_turn: () => turn.beginTurn(session, prepared(step.items), { id: "turn", skipSteering: step.continued }),
      poll: () => turn.poll(session, prepared(step.steering)),
      call_model:
        replies[0] && (() => turn.recordReply(session, { reply: replies.shift(), model: "m", terminal: false })),
      accept_reply: () => turn.acceptReply(session, step.phase),
      screen_call: () => turn.clearCall(session, { tool: step.call.function.name, arguments: {} }),
      start_call: () => turn.dispatchCall(session, step.invocation),
      finish_call: () => turn.finishCall(session, { result: step.stage.result, attachments: [] }),
    }[step.kind];
    if (!perform)
      return { step, effects, sent: effects.flatMap((effect) => (effect.kind === "publish" ? effect.message : [])) };
    perform();

    const draft = session.takeDraft();
    if (!draft) throw new Error(`The step ${step.kind} changed nothing.`);
    Object.assign(session.state, turn.parseState(draft.stateJson));
    effects.push(...turn.parseOutbox(JSON.stringify(draft.effects)));
  }
}

function finishTool(session: turn.Session) {
  const { call } = session.stage as any;
  session.receive([{ kind: "tool_result", call, result: { for_llm: "done" }, durationMs: 1 }]);
}

function started(replies: any[], config = {}) {
  const session = testSession(config);
  session.receive([message("m1")]);
  return { session, ...run(session, replies) };
}

it("queues a tool, waits for its result, and answers once", () => {
  const { session, step, effects } = started([asks("look")]);
  expect([step.kind, effects]).toMatchObject(["await_tool", [{ kind: "run_tool", job: { tool: "look" } }]]);

  finishTool(session);
  expect(run(session, [says("Seen.")])).toMatchObject({
    step: { kind: "rest", as: "idle" },
    sent: [{ kind: "reply", content: "Seen.", in_reply_to: ["m1"] }],
  });
  expect(session.history.map(({ role }) => role)).toEqual(["user", "assistant", "tool", "assistant"]);
});

it("skips the rest of a batch for a message that arrives during a tool, and answers both together", () => {
  const { session } = started([asks("first", "second")]);
  session.receive([message("m2", { duringTurn: true })]);
  finishTool(session);

  const { effects } = run(session, [says("Changed.")]);
  expect(effects).toMatchObject([{ kind: "publish", message: { in_reply_to: ["m1", "m2"] } }]);
  expect(session.history[3]).toMatchObject({ tool_call_id: "second", content: "Skipped due to queued user message." });
});

it("gives another chat's message a turn of its own", () => {
  const { session } = started([asks("look")]);
  session.receive([message("m2", { duringTurn: true, origin: originIn("2") })]);
  finishTool(session);

  expect(run(session, [says("One."), says("Two.")]).sent).toMatchObject([
    { chat_id: "1", in_reply_to: ["m1"] },
    { chat_id: "2", in_reply_to: ["m2"] },
  ]);
});

it("on an abort cancels the tool, rolls the turn back, and spares what was sent afterwards", () => {
  const { session } = started([asks("look")]);
  session.receive([{ kind: "abort" }, message("m2")]);

  const { effects, sent } = run(session, [says("Fresh.")]);
  expect(effects[0]).toMatchObject({ kind: "cancel_tool" });
  expect(sent).toMatchObject([{ code: "aborted", in_reply_to: ["m1"] }, { content: "Fresh." }]);
  expect(session.history).toMatchObject([{ content: "text of m2" }, { content: "Fresh." }]);
});

it("waits for an approval without a worker, and runs nothing that is denied", () => {
  const { session, step, sent } = started([asks("pay")], { krill: { approval: { tools: ["pay"] } } });
  expect(step).toEqual({ kind: "rest", as: "waiting" });

  session.receive([{ kind: "approval", id: (sent[0] as any).approval_id, approved: false, reason: "no" }]);
  expect(run(session).effects).toMatchObject([{ kind: "clear_timer" }]);
  expect(session.history.at(-1)?.content).toBe("Tool execution denied by a person: no");
});

it("ignores the result of a call that it does not wait for", () => {
  const { session } = started([asks("look")]);
  session.receive([{ kind: "tool_result", call: "earlier", result: { for_llm: "late" }, durationMs: 1 }]);
  expect([run(session).step.kind, session.mailbox]).toEqual(["await_tool", []]);
});
