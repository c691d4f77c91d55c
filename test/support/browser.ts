import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { type Browser, type BrowserContextOptions, chromium, type Page } from "playwright-core";
import { afterAll, expect, it } from "vitest";

const executablePath = (process.env.PATH ?? "")
  .split(delimiter)
  .flatMap((folder) => ["chromium", "chromium-browser", "google-chrome"].map((name) => join(folder, name)))
  .find(existsSync);

const MISSING = "chromium is not on the PATH";

export type OpenPage = (url: string, options?: BrowserContextOptions) => Promise<Page>;

/**
 * Returns an `it` whose tests share a browser. Without one they skip with the reason, except in CI, where they fail.
 * Each also fails if its page throws, breaks its content security policy, opens a dialog or calls another host.
 */
export function browserTests({ otherPorts = false } = {}) {
  const part = otherPorts ? "hostname" : "origin";
  let browser: Promise<Browser> | undefined;
  afterAll(async () => (await browser)?.close());

  return (name: string, test: (open: OpenPage) => Promise<void>) =>
    it(name, async ({ skip, onTestFinished }) => {
      if (!executablePath && process.env.CI) throw new Error(`CI must run the browser tests: ${MISSING}`);
      skip(!executablePath, MISSING);
      browser ??= chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
      const faults: string[] = [];

      await test(async (url, options) => {
        const page = await (await (browser as Promise<Browser>)).newPage(options);
        onTestFinished(() => page.close());
        page.on("pageerror", (error) => faults.push(String(error)));
        page.on("dialog", (dialog) => dialog.dismiss().then(() => faults.push(`dialog: ${dialog.message()}`)));
        page.on("console", (line) => /Security Policy|Trusted/.test(line.text()) && faults.push(line.text()));
        page.on(
          "request",
          (request) => new URL(request.url())[part] !== new URL(url)[part] && faults.push(request.url()),
        );
        await page.goto(url);
        return page;
      });
      expect(faults).toEqual([]);
    });
}
