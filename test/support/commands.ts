import { randomUUID } from "node:crypto";
import type { Stack } from "./stack.ts";
import { until } from "./wait.ts";

/** An `exec` call that notes each run in a file, and then holds until the test releases it. */
export function heldCommand(stack: Stack) {
  const name = randomUUID();
  const command = `echo $$ >> ${name}.runs; while [ ! -e ${name}.go ]; do sleep 0.02; done; echo released`;
  const pids = () => stack.read(`workspace/${name}.runs`).split("\n").filter(Boolean).map(Number);
  return {
    call: ["exec", { action: "run", command }] as [string, object],
    started: () => until("the command to start", () => pids().length > 0),
    release: () => stack.write(`workspace/${name}.go`, ""),
    get runs() {
      return pids().length;
    },
    ended: () => until("the command's process to end", () => !pids().some(isAlive)),
  };
}

function isAlive(pid: number) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}
