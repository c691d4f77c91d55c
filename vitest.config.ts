import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const libs = fileURLToPath(new URL("libs", import.meta.url));

export default defineConfig({
  resolve: { alias: [{ find: /^#([a-z/-]+)$/, replacement: `${libs}/$1/index.ts` }] },
  test: {
    include: ["{libs,services,scripts,test}/**/*.test.ts"],
    globalSetup: "test/support/global-setup.ts",
    maxWorkers: 2,
    isolate: false, // Loading the libs again for each file would cost a tenth of the run.
    testTimeout: 60_000,
    hookTimeout: 120_000,
    expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 20 } },
  },
});
