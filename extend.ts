// `krill/extend`: what an operator's tool and hook modules import.
export { z } from "zod";
export * from "./libs/agent/hooks/api.ts";
export * from "./libs/agent/tools/api.ts";
export type { SubTurnConfig, ToolResult } from "./libs/core/protocol/index.ts";
