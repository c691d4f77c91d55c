// `krill/extend`: what an operator's tool and hook modules import.
export { z } from "zod";
export * from "./libs/hooks/api.ts";
export type { SubTurnConfig, ToolResult } from "./libs/protocol/index.ts";
export * from "./libs/tools/api.ts";
