import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { browserTests } from "../support/browser.ts";
import { inRepo } from "../support/mcp-servers.ts";
import { cleanEnv } from "../support/processes.ts";
import { until } from "../support/wait.ts";

browserTests({ otherPorts: true })("the support desk serves two customers apart, and erases one", async (open) => {
  const home = mkdtempSync(join(tmpdir(), "krill-desk-"));
  const env = { ...cleanEnv(), KRILL_HOME: home, PORT: "0" };
  const desk = spawn(process.execPath, [inRepo("examples/support-desk/server.mjs")], { env });
  const exited = once(desk, "exit");
  onTestFinished(async () => {
    desk.kill();
    await exited;
    rmSync(home, { recursive: true, force: true });
  });
  let printed = "";
  desk.stdout.on("data", (chunk) => (printed += chunk));
  const url = await until("the desk", () => /The desk is at (\S+)\n/.exec(printed)?.[1]);

  const enter = async (page, label, text) => {
    await page.getByLabel(label).fill(text);
    await page.keyboard.press("Enter");
  };
  const signIn = async (name, viewport) => {
    const page = await open(url, { viewport });
    await enter(page, "Name", name);
    await page.getByLabel("Message").waitFor();
    return page;
  };
  const [alice, bob] = [await signIn("alice"), await signIn("bob", { width: 390, height: 700 })];
  for (const page of [alice, bob]) await enter(page, "Message", "Where are my orders?");
  expect(await alice.locator("p.assistant").textContent()).toMatch(/^orders: .*a kettle: shipped$/s);
  expect(await bob.locator("p.assistant").textContent()).toMatch(/^orders: .*a lamp: delayed$/s);
  await alice.getByText(/You have cost \$0\.0*[1-9]/).waitFor();
  if (process.env.KRILL_TEST_SHOTS) {
    for (const [name, page] of Object.entries({ alice, bob }))
      await page.screenshot({ path: join(process.env.KRILL_TEST_SHOTS, `${name}.png`) });
  }

  await alice.getByText("Erase me").click();
  await alice.getByLabel("Name").waitFor();
  expect(await (await signIn("alice")).locator("#log p").count()).toBe(0);
  expect(await (await signIn("bob")).locator("#log p").count()).toBe(2);
});
