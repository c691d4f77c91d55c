#!/usr/bin/env node
// The `krill` command. Each branch loads only what it runs, which keeps an idle service small.

const SERVICES: Record<string, () => Promise<unknown>> = {
  ingress: () => import("./services/ingress/main.ts"),
  "turn-worker": () => import("./services/turn-worker/main.ts"),
  "tool-executor": () => import("./services/tool-executor/main.ts"),
  subturn: () => import("./services/subturn/main.ts"),
  bridge: () => import("./services/bridge/main.ts"),
};

const [, , command = "", ...args] = process.argv;
const service = Object.hasOwn(SERVICES, command) && !args.some((arg) => arg === "--help" || arg === "-h");
await (service ? SERVICES[command]?.() : import("./services/cli/main.ts"));
