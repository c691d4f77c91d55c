import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, it, onTestFinished } from "vitest";
import { lastText } from "../support/chat.ts";
import { depotsOverHttp, inRepo } from "../support/mcp-servers.ts";
import { depotsBehindOAuth } from "../support/oauth-server.ts";
import { callsTool, says } from "../support/scripted-model.ts";
import { testToolbox } from "../support/toolbox.ts";
import { ownStack } from "../support/use-stack.ts";

const mcp = (server: object) => ({ tools: { mcp: { enabled: true, servers: { d: { enabled: true, ...server } } } } });
const repeatsResult = (request) => says(lastText(request));

it("one login serves every executor, and only one of them renews it", async () => {
  const { url, grants, expire } = await depotsBehindOAuth();
  const stack = await ownStack({ services: { subturn: 0, "tool-executor": 2 }, config: mcp({ url }) });
  await expect.poll(async () => (await stack.chat().ask("/show mcp d")).content).toContain("krill mcp login d");

  const login = spawn(process.execPath, [inRepo("dist/krill.js"), "mcp", "login", "d"], { env: stack.env });
  onTestFinished(() => void login.kill());
  const [printed] = await once(login.stdout, "data");
  const exited = once(login, "exit");
  await fetch(/http\S+/.exec(printed)[0]);
  expect(await exited).toEqual([0, null]);
  await Promise.all(stack.running("tool-executor").map((executor) => executor.logged("MCP server connected")));
  await expect.poll(async () => (await stack.chat().ask("/list mcp")).content).toContain("connected");

  expire();
  const chats = Array.from({ length: 6 }, () =>
    stack.chat([callsTool("mcp_d_depots", { region: "north" }), repeatsResult]),
  );
  for (const answer of await Promise.all(chats.map((chat) => chat.ask("go"))))
    expect(answer.content).toContain("Ghent");
  expect(grants).toEqual(["authorization_code", "refresh_token"]);
});

it("a client with credentials of its own needs no login, and is told if they are wrong", async () => {
  const { url, expire } = await depotsBehindOAuth();
  const open = (client_secret) =>
    testToolbox(mcp({ url, oauth: { grant: "client_credentials", client_id: "robot", client_secret } }));
  const { text } = await open("robot-secret");
  expire();
  expect(await text("mcp_d_depots", { region: "north" })).toContain("Ghent");
  expect((await open("wrong")).toolbox.mcpServers()[0].error).toContain("Check its oauth.client_id");
});

it("more tools than the model takes are found by search, under a prompt that holds still", async () => {
  const { url, addTool } = await depotsOverHttp();
  for (let index = 0; index < 140; index++) addTool(index < 139 ? `report_${index}` : "refund");
  const stack = await ownStack({ services: { subturn: 0 }, config: mcp({ url }) });
  const chat = stack.chat([
    callsTool("tool_search_tool_bm25", { query: "refund" }),
    callsTool("mcp_d_refund", {}),
    repeatsResult,
    says("Hi."),
  ]);
  expect((await chat.ask("go")).content).toBe("refund");
  await chat.ask("again");

  const [first, , , last] = chat.requests;
  expect(first.tools.map((tool) => tool.function.name)).toContain("read_file");
  expect(first.messages[0].content).toContain("Depots are named by town.");
  expect([last.messages[0], last.tools]).toEqual([first.messages[0], first.tools]);
});
