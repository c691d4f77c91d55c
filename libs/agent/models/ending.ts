import { AttemptError } from "./failure.ts";
import type { Completion } from "./types.ts";

/** Judges a reply by why it ended. `reason` is a word of OpenAI's or the AI SDK's; `raw` is the provider's own. */
export function endReply(
  reason: string,
  raw: string | undefined,
  reply: Omit<Completion, "finish_reason">,
): Completion {
  const { content, tool_calls, usage } = reply;
  const said = raw ?? reason;
  const isEmpty = !content.trim() && tool_calls.length === 0;
  if (/malformed|unexpected_tool_call/i.test(said) && tool_calls.length === 0) {
    throw new AttemptError("invalid_call", `the tool call could not be read (${said})`, { usage });
  }
  if (/error|abort|insufficient_system_resource/.test(reason)) {
    throw new AttemptError("server_error", `the provider broke off the reply (${said})`, { usage });
  }
  const filtered = /content[_-]filter|sensitive/.test(reason);
  if (filtered && isEmpty) throw new AttemptError("content_refused", `the reply was withheld (${said})`, { usage });

  // Gemini has many reasons of its own for stopping early, and none for finishing but STOP.
  const stoppedEarly = /length|max_tokens|truncated/i.test(reason) || (reason === "other" && tool_calls.length === 0);
  const cut = filtered ? "content_filter" : stoppedEarly ? "length" : undefined;
  const whole = tool_calls.length > 0 ? "tool_calls" : "stop";
  return {
    ...reply,
    finish_reason: cut ? "truncated" : whole,
    response: { ...reply.response, finishReason: cut ?? whole },
  };
}
