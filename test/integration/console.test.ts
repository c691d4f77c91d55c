import { describe, expect } from "vitest";
import { browserTests } from "../support/browser.ts";
import { lastText, transcript } from "../support/chat.ts";
import { holdBack } from "../support/hold-back.ts";
import { callsTool, raw, says } from "../support/scripted-model.ts";
import { sharedStack } from "../support/use-stack.ts";
import { gate, until } from "../support/wait.ts";

const TOKEN = "s3cret";
const HOSTILE = '<script>alert(1)</script><img src=x onerror="alert(2)">';

const echo = (request) => says(`echo ${lastText(request)}`);
const stack = sharedStack({
  env: { KRILL_API_TOKEN: TOKEN },
  config: (stack) => ({
    model_list: [{ ...stack.modelEntry("scripted"), price: { input: 1, output: 10 } }, stack.modelEntry("other")],
    krill: { approval: { tools: ["write_file"] } },
  }),
  model: (request) => says(`${request.model} heard ${transcript(request).length} messages`),
});
const it = browserTests();

async function unlock(open, path: string) {
  const page = await open(`${stack.running("ingress")[0]?.url}/#/${path}`);
  await page.getByLabel("Token").fill(TOKEN);
  await page.keyboard.press("Enter");
  return page;
}

async function say(page, text: string) {
  await page.getByLabel("Message", { exact: true }).fill(text);
  await page.keyboard.press("Enter");
}

async function openWithLate(open, chat, kind: string) {
  const page = await unlock(open, "sessions");
  await page.getByRole("searchbox").waitFor();
  await page.evaluate(holdBack, kind);
  await page.evaluate((id) => location.assign(`#/chat/${id}`), chat.id);
  const entries = () => page.getByRole("log").locator(".bubble, summary b").allTextContents();
  return { page, entries, release: () => page.evaluate("release()") };
}

describe("the console", () => {
  it("streams an answer, steers its turn, and stops the next", async (open) => {
    const hold = gate();
    const slowly = raw(async (response) => {
      const chunk = (delta) => response.write(`data: ${JSON.stringify({ choices: [{ index: 0, delta }] })}\n\n`);
      response.writeHead(200, { "content-type": "text/event-stream" });
      chunk({ content: "Looking for trains" });
      await hold.pass();
      chunk({ tool_calls: [{ index: 0, id: "c1", function: { name: "list_dir", arguments: '{"path":"."}' } }] });
      response.end(`data: {"choices":[{"index":0,"delta":{},"finish_reason":"tool_calls"}]}\n\ndata: [DONE]\n\n`);
    });
    const chat = stack.chat([slowly, says("Friday, 09:10."), () => gate().pass()], { channel: "console" });
    const page = await unlock(open, `chat/${chat.id}`);
    const log = page.getByRole("log");

    await say(page, "A train on Thursday?");
    await log.getByText("Looking for trains").waitFor();
    await say(page, "Make it Friday.");
    await until("the steering to be queued", async () => (await chat.session()).queued.length);
    hold.open();
    await log.getByText("Friday, 09:10.").waitFor();
    expect(transcript(chat.requests[1]).at(-1)).toBe("user: Make it Friday.");
    await page.getByLabel("Timeline").getByText("steered").waitFor();

    await say(page, "And back?");
    await page.getByRole("button", { name: "Stop" }).click();
    await log.getByText("aborted", { exact: true }).waitFor();
    expect(chat.finals.map(({ kind }) => kind)).toEqual(["reply", "error"]);
  });

  for (const kind of ["runtime", "delta"]) {
    it(`shows a turn in its order when ${kind} events come after the reply`, async (open) => {
      const tool_calls = [{ id: "c1", type: "function", function: { name: "list_dir", arguments: '{"path":"."}' } }];
      const chat = stack.chat([says("Looking.", { tool_calls }), says("Found it.")], { channel: "console" });
      const { page, entries, release } = await openWithLate(open, chat, kind);

      await say(page, "Where is it?");
      await page.locator(".bubble:not(.writing)", { hasText: "Found it." }).waitFor();
      await release();

      await expect.poll(entries).toEqual(["Where is it?", "Looking.", "→ list_dir", "Found it."]);
    });
  }

  it("keeps offering Stop when a reply comes after the next turn began", async (open) => {
    const chat = stack.chat([says("First."), () => gate().pass()], { channel: "console" });
    const { page, entries, release } = await openWithLate(open, chat, "outbound");

    await say(page, "One");
    await until("the first reply", () => chat.finals.length);
    chat.send("Two");
    await page.getByRole("log").getByText("Two").waitFor();
    await release();
    await page.locator(".bubble:not(.writing)", { hasText: "First." }).waitFor();

    expect(await entries()).toEqual(["One", "First.", "Two"]);
    await page.getByRole("button", { name: "Stop" }).click();
    await page.getByRole("log").getByText("aborted", { exact: true }).waitFor();
  });

  it("keeps markup as text in the search, the history and the timeline with its SubTurn", async (open) => {
    const chat = stack.chat([callsTool("subagent", { task: HOSTILE }), says(HOSTILE), echo], { id: "<b>bold</b>" });
    await chat.ask(HOSTILE);
    const page = await unlock(open, "sessions");

    await page.getByRole("searchbox").fill("no such chat");
    await page.getByText("No session matches").waitFor();
    await page.getByRole("searchbox").fill("<B>");
    await page.getByRole("link", { name: "<b>bold</b>" }).click();

    await page.getByRole("log").getByText(HOSTILE, { exact: true }).waitFor();
    await page
      .getByLabel("Timeline")
      .getByText(/^subturn-\d+$/)
      .waitFor();
    expect(await page.locator("main script, main img").count()).toBe(0);
  });

  it("shows a step's request, reply and tokens, and where its prefix differs from the last", async (open) => {
    const usage = { prompt_tokens: 2000, completion_tokens: 7, prompt_tokens_details: { cached_tokens: 1500 } };
    const chat = stack.chat([says("First."), callsTool("list_dir", { path: "." }), says("Second.", { usage })]);
    stack.write("workspace/AGENT.md", "Answer in English.");
    await chat.ask("One");
    stack.write("workspace/AGENT.md", "Answer in Portuguese.");
    await chat.ask(HOSTILE);
    const page = await unlock(open, `sessions/${await chat.key()}`);
    const steps = page.getByTitle("Show the request");
    await page.getByRole("heading", { name: `${chat.id} on ${chat.channel}` }).waitFor();
    await expect.poll(() => steps.count()).toBe(3);

    await steps.nth(1).click();
    await page.getByLabel("Reply").getByText("Second.").waitFor();
    await page.getByText("1,500 (75 %)").waitFor();
    await page.getByText("It repeats all of the last request, and adds 2.").waitFor();
    expect(await page.getByLabel("Request", { exact: true }).textContent()).toContain(HOSTILE);
    await page.keyboard.press("Escape");

    await steps.nth(0).click();
    await page.getByText("It first differs from the last request in message 1").waitFor();
    expect(await page.locator("del, ins").allTextContents()).toEqual([
      expect.stringMatching(/^English/),
      expect.stringMatching(/^Portuguese/),
    ]);
  });

  it("forks a turn with another message and model, and shows it beside the original", async (open) => {
    const chat = stack.chat([says("Hello."), says("Thursday, 08:00."), says("You are welcome.")]);
    for (const text of ["Hi", "A train on Thursday?", "Thanks"])
      await chat.ask(text, { account: "shop", sender_id: "7" });
    const page = await unlock(open, `sessions/${chat.finals[0].session_key}`);

    await page.getByRole("article").filter({ hasText: "Thursday?" }).getByRole("button", { name: "Fork" }).click();
    const dialog = page.getByRole("dialog");
    expect(await dialog.getByLabel("Message").inputValue()).toBe("A train on Thursday?");
    await dialog.getByLabel("Message").fill("A train on Friday?");
    await dialog.getByLabel("Model").selectOption("other");
    await dialog.getByRole("button", { name: "Run the fork" }).click();

    const bubbles = (side: number) => page.getByRole("log").nth(side).locator(".bubble").allTextContents();
    await page.getByRole("log").getByText("other heard").waitFor();
    await expect.poll(() => bubbles(1)).toEqual(["Hi", "Hello.", "A train on Friday?", "other heard 3 messages"]);
    await page.locator(".bubble.chosen", { hasText: "A train on Thursday?" }).waitFor();
    expect(await bubbles(0)).toHaveLength(6);
    expect(chat.outbound).toHaveLength(3);
  });

  it("shows a message once though its turn begins while the history is loading", async (open) => {
    const chat = stack.chat([says("Hello."), says("Thursday, 08:00."), says("Bye.")], { channel: "console" });
    await chat.ask("Hi");
    const page = await unlock(open, "sessions");
    await page.getByRole("searchbox").waitFor();
    const loading = gate();
    await page.route("**/control/transcript", (route) => loading.pass().then(() => route.continue()));
    await page.evaluate((id) => location.assign(`#/chat/${id}`), chat.id);
    await loading.reached;
    await chat.ask("A train?");
    loading.open();

    const log = page.getByRole("log");
    await log.getByText("Thursday").first().waitFor();
    await chat.ask("Thanks");
    await log.getByText("Bye.").waitFor();
    await expect
      .poll(() => log.locator(".bubble").allTextContents())
      .toEqual(["Hi", "Hello.", "A train?", "Thursday, 08:00.", "Thanks", "Bye."]);
  });

  it("renders Markdown with only safe links, and searches a session's messages", async (open) => {
    const answer = [
      "# Trains",
      "| Day | Fare |\n|---|--:|\n| Friday | **$12** &amp; up |",
      "- [Book](https://trains.example/?a=1&b=2)\n- [Run](javascript:alert(1)) ![Map](https://trains.example/map.png)",
      `\`a < b\` ${HOSTILE}`,
    ];
    const chat = stack.chat([says(answer.join("\n\n")), says("Yes.")], { channel: "console" });
    await chat.ask("Which trains (to Porto) run?");
    await chat.ask("Is that all?");
    const page = await unlock(open, `chat/${chat.id}`);
    const log = page.getByRole("log");

    await log.getByRole("heading", { name: "Trains" }).waitFor();
    expect(await log.getByRole("cell").allTextContents()).toEqual(["Friday", "$12 & up"]);
    expect(await log.getByRole("link").evaluateAll((links) => links.map((link) => link.getAttribute("href")))).toEqual([
      "https://trains.example/?a=1&b=2",
      "https://trains.example/map.png",
    ]);
    expect(await log.textContent()).toContain(`a < b ${HOSTILE}`);

    await page.getByLabel("Search messages").fill("TRAINS (to");
    await page.getByText("1 found").waitFor();
    expect(await page.locator("summary mark").allTextContents()).toEqual(["trains (to"]);
    await page.getByLabel("Search messages").fill("");
    await log.getByText("Is that all?").waitFor();
  });

  it("adds a schedule, explains a bad expression, and removes the job", async (open) => {
    const page = await unlock(open, "schedules");
    const fields = { Message: HOSTILE, Channel: "test", Chat: "7", "Cron expression": "often" };
    for (const [label, text] of Object.entries(fields)) await page.getByLabel(label, { exact: true }).fill(text);
    await page.getByRole("button", { name: "Add" }).click();
    await page.getByText("is not a cron expression").waitFor();
    await page.getByLabel("Cron expression").fill("0 9 1 1 *");
    await page.getByRole("button", { name: "Add" }).click();
    expect(await page.locator("article pre").textContent()).toBe(HOSTILE);

    await page.evaluate("window.confirm = () => true");
    await page.getByRole("button", { name: "Remove" }).click();
    await page.getByText("No schedules").waitFor();
  });

  it("approves a call from another channel, and replays a dead letter after an edit", async (open) => {
    const chat = stack.chat([callsTool("write_file", { path: "a.txt", content: HOSTILE }), says("Written."), echo]);
    const id = chat.send("write it");
    const page = await unlock(open, "approvals");

    await page.getByRole("button", { name: "Approve" }).click();
    await chat.final(id);
    expect(stack.read("workspace/a.txt")).toBe(HOSTILE);
    await page.getByText("Nothing is waiting").waitFor();

    await chat.ask("", { note: HOSTILE });
    await page.keyboard.press("Alt+4");
    await page.getByRole("button", { name: "Edit" }).click();
    await page.getByLabel("Body").fill(JSON.stringify({ chat_id: chat.id, content: "mended" }));
    await page.getByRole("button", { name: "Replay" }).click();
    await chat.shown(({ content }) => content === "echo mended");
    await page.getByText("No dead letters").waitFor();

    await page.keyboard.press("Alt+5");
    await page.getByText("1 tool-executor").waitFor();
  });

  it("shows a long conversation a page at a time, each message once", async (open) => {
    const calls = Array.from({ length: 15 }, (_, id) => ({
      id: `c${id}`,
      type: "function",
      function: { name: "no_such_tool", arguments: JSON.stringify({ id }) },
    }));
    const questions = Array.from({ length: 6 }, (_, number) => `Question ${number}`);
    const chat = stack.chat(questions.flatMap((text) => [says("", { tool_calls: calls }), says(`${text}: done`)]));
    for (const text of questions) await chat.ask(text);
    const page = await unlock(open, `sessions/${await chat.key()}`);
    const bubbles = () => page.getByRole("log").locator(".bubble").allTextContents();
    const all = questions.flatMap((text) => [text, `${text}: done`]);

    await expect.poll(bubbles).toEqual(all.slice(1));
    await page.getByRole("button", { name: "Show earlier messages" }).click();
    await expect.poll(bubbles).toEqual(all);
    expect(await page.getByRole("button", { name: "Show earlier messages" }).count()).toBe(0);
  });

  it("shows what a person's calls cost", async (open) => {
    const usage = { prompt_tokens: 1_000_000, completion_tokens: 50_000, total_tokens: 1_050_000 };
    await stack.chat([says("Done.", { usage })]).ask("Go.", { sender_id: HOSTILE, account: "Acme" });
    const page = await unlock(open, "usage");
    const cells = (name: string) => page.getByRole("row").filter({ hasText: name }).getByRole("cell").allTextContents();

    await expect.poll(() => cells(HOSTILE)).toEqual([`test: ${HOSTILE}`, "1", "1,050,000", "$1.50"]);
    const overflow = (table) => table.parentElement.scrollWidth - table.parentElement.clientWidth;
    expect(await page.getByRole("table", { name: "By person" }).evaluate(overflow)).toBe(0);
    await page.getByRole("link", { name: "7 days" }).click();
    await page.locator(".primary", { hasText: "7 days" }).waitFor();
    await expect.poll(() => cells("Acme")).toEqual(["test: Acme", "1", "1,050,000", "$1.50"]);
  });
});
