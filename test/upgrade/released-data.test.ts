// What each release really wrote (see record.ts), carried on by this build.
import { readdirSync, readFileSync } from "node:fs";
import { beforeAll, describe, expect, it } from "vitest";
import { lastText, transcript } from "../support/chat.ts";
import { says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { CONFIG, restore, type StoredData } from "./stored-data.ts";

const RELEASES = new URL("releases/", import.meta.url);
const echo = (request) => says(`echo ${lastText(request)}`);

describe.each(readdirSync(RELEASES))("the data of %s", (name) => {
  const data: StoredData = JSON.parse(readFileSync(new URL(name, RELEASES), "utf8"));
  const stack = sharedStack({
    config: CONFIG,
    services: { ingress: 0, "turn-worker": 0, "tool-executor": 0, subturn: 0 },
  });
  const ids = ["archived", "idle", "approval", "model", "subturn", "tool", "unread"];
  const chats = Object.fromEntries(ids.map((id) => [id, stack.chat(echo, { id })]));
  beforeAll(async () => {
    await restore(stack, data);
    await stack.startServices({});
  });

  it.each(["archived", "idle"])("goes on with the history and settings of an %s session", async (id) => {
    await chats[id].ask("Which word?", { message_id: "new" });
    expect(transcript(chats[id].requests[0])).toEqual([
      `user: My word is ${id}.`,
      "assistant: Noted.",
      "user: Which word?",
    ]);
    expect((await chats[id].control("steering_mode")).mode).toBe("all");
  });

  it("runs a call that waited for approval, once it is given", async () => {
    const { approvals } = await (await fetch(`${stack.running("ingress")[0].url}/api/approvals`)).json();
    expect(approvals).toMatchObject([{ chat_id: "approval", tool: "append_file" }]);
    await chats.approval.control("approve", { approval_id: approvals[0].approval_id, approved: true });
    expect((await chats.approval.final("m1")).kind).toBe("reply");
    expect(stack.read("workspace/approved")).toBe("x");
  });

  it("asks the model again without repeating the tool before it, and then answers what was queued", async () => {
    expect((await chats.model.final("m1")).content).toMatch(/^echo once/);
    expect((await chats.model.final("m2")).content).toBe("echo And then this.");
    expect(chats.model.eventsOf("tool.exec_start")).toEqual([]);
  });

  it("finishes a SubTurn, and then its parent", async () => {
    expect((await chats.subturn.final("m1")).content).toMatch(/Subagent task completed.*echo Count owls\./s);
  });

  it("runs a tool call that was queued", async () => {
    expect((await chats.tool.final("m1")).kind).toBe("reply");
    expect(stack.read("workspace/queued")).toBe("y");
  });

  it("answers a message that no worker had read", async () => {
    expect((await chats.unread.final("m1")).content).toBe("echo Hello.");
  });
});
