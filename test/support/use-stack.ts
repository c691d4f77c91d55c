import { afterAll, beforeAll, onTestFinished } from "vitest";
import { Stack, type StackOptions } from "./stack.ts";

/** One stack for all the tests of a file or a `describe`. Each test makes chats of its own on it. */
export function sharedStack(options: StackOptions = {}) {
  const stack = new Stack(options);
  beforeAll(() => stack.open());
  afterAll(() => stack.close());
  return stack;
}

/** A stack for one test alone, which may break it. */
export async function ownStack(options: StackOptions = {}) {
  const stack = await Stack.start(options);
  onTestFinished(() => stack.close());
  return stack;
}
