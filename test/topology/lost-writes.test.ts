// A Redis failover can take back writes that were acknowledged. These tests do that by hand, at chosen moments.
import { describe, expect, it } from "vitest";
import { type Chat, lastText, transcript } from "../support/chat.ts";
import { heldCommand } from "../support/commands.ts";
import { allKeys } from "../support/redis-keys.ts";
import { callsTool, callsTools, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const echo = (request) => says(`echo ${lastText(request)}`);

describe("when Redis forgets its latest writes", () => {
  const stack = sharedStack({ services: { subturn: 0, "tool-executor": 0 } });
  const keyOf = async (chat: Chat, part: string) => `krill:{${await chat.key()}}:${part}`;

  /** Returns the function that puts the session back as it is now. */
  async function snapshot(chat: Chat) {
    const keys = await Promise.all(["state", "mailbox", "history"].map((part) => keyOf(chat, part)));
    const dumps = await Promise.all(keys.map((key) => stack.redis.dumpBuffer(key)));
    return async () => {
      const rewind = stack.redis.multi().del(keys);
      for (const [index, dump] of dumps.entries()) if (dump) rewind.restore(keys[index], 0, dump);
      await rewind.exec();
    };
  }

  it("a tool whose job was lost runs when the session next hears of anything", async () => {
    const command = heldCommand(stack);
    const chat = stack.chat([callsTools(command.call), says("Done.")]);
    chat.send("go");
    await until(
      "the turn to wait",
      async () => (await stack.redis.hget(await keyOf(chat, "state"), "status")) === "waiting",
    );
    await stack.redis.del((await allKeys(stack.redis)).filter((key) => key.startsWith("krill:q:{tools}")));
    await stack.start("tool-executor");
    command.release();

    expect(await chat.ask("well?")).toMatchObject({ content: "Done.", in_reply_to: ["m1", "m2"] });
    expect(command.runs).toBe(1);
  });

  it("the worker goes back to what Redis holds, and builds nothing on what is gone", async () => {
    let rewind = async () => {};
    const chat = stack.chat([
      async () => {
        rewind = await snapshot(chat);
        return callsTool("append_file", { path: "forgotten.txt", content: "x" });
      },
      () => rewind().then(() => says("Built on sand.")),
      says("Built on rock."),
    ]);

    expect((await chat.ask("go")).content).toBe("Built on rock.");
    expect(transcript(chat.requests[2])).toEqual(["user: go"]);
    expect(await chat.history()).toEqual(["user: go", "assistant: Built on rock."]);
  });

  it("a session left running with no worker and no job is revived by its next message", async () => {
    const held = gate();
    const chat = stack.chat([() => held.pass().then(() => says("One.")), says("One again."), echo]);
    chat.send("go");
    await held.reached;
    const rewind = await snapshot(chat);
    held.open();
    const { session_key } = await chat.final("m1");
    const jobs = async () => (await allKeys(stack.redis)).filter((key) => key.includes(`:${session_key}-`));
    await until("its job to end", async () => (await jobs()).length === 0);
    await rewind();

    expect((await chat.ask("next")).content).toBe("echo next");
  });
});
