import { expect, it } from "vitest";
import { classify } from "./classify.ts";
import { retryAfterMs } from "./failure.ts";

it.each([
  [400, "This model's maximum context length is 8192 tokens. However, your messages resulted in 9000 tokens."],
  [400, "Your input exceeds the context window of this model"],
  [400, "prompt is too long: 210000 tokens > 200000 maximum"],
  [400, "The input token count (1200000) exceeds the maximum number of tokens allowed (1048576)."],
  [400, "This endpoint's maximum context length is 4096 tokens. However, you requested about 5000 tokens"],
  [400, "Please reduce the length of the messages or completion."],
  [500, "the request exceeds the available context size, try increasing it"],
  [500, "Context size has been exceeded."],
  [400, "prompt too long; exceeded max context length by 12 tokens"],
  [400, "input length and `max_tokens` exceed context limit: 190000 + 32768 > 200000"],
  [400, "Invalid request: Your request exceeded model token limit: 8192"],
  [400, "Range of input length should be [1, 30720]"],
  [413, "<html>Request Entity Too Large</html>"],
  [undefined, "Prompt is too long"],
  [undefined, "Codex ran out of room in the model's context window."],
])("takes %s %s for an overflow", (status, body) => {
  expect(classify(status, body)).toBe("context_overflow");
});

it.each([
  [413, '{"code":"rate_limit_exceeded","message":"Request too large on tokens per minute (TPM)"}', "too_large"],
  [400, '{"code":"tool_use_failed","failed_generation":"rate limit"}', "invalid_call"],
  [undefined, "You've hit your usage limit.", "rate_limit"],
  [429, "Too many tokens: please reduce the length of the messages", "rate_limit"],
  [400, "Invalid max_tokens value, the valid range of max_tokens is [1, 8192]", "output_limit"],
  [400, "'max_tokens' is too large: 32768. This model's maximum context length is 8192 tokens", "output_limit"],
  [500, "context deadline exceeded", "timeout"],
  [400, "Your credit balance is too low", "billing"],
  [400, "API key not valid. Please pass a valid API key.", "auth"],
  [400, "You have reached your specified API usage limits.", "billing"],
  [429, "Insufficient balance. Please recharge.", "billing"],
  [529, "Overloaded", "rate_limit"],
  [522, "", "server_error"],
  [400, "The response was filtered due to the prompt triggering our content management policy", "content_refused"],
  [400, "Something else", "other"],
])("takes %s %s for what it is", (status, body, kind) => {
  expect(classify(status, body)).toBe(kind);
});

it.each([
  [{ "retry-after": "2" }, 2000],
  [{ "retry-after": "2", "retry-after-ms": "1500" }, 1500],
  [{ "retry-after": "Thu, 01 Jan 1970 00:00:09 GMT" }, 9000],
  [{ "retry-after": "soon" }, undefined],
  [{}, undefined],
])("reads the wait in %j", (headers, wait) => {
  expect(retryAfterMs(new Headers(headers), "", 0)).toBe(wait);
});

it("reads the wait in Gemini's body", () => {
  expect(retryAfterMs(new Headers(), '{"details": [{"retryDelay": "34.4s"}]}')).toBe(34_400);
});
