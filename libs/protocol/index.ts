export * from "./chat.ts";
export * from "./context.ts";
export * from "./errors.ts";
export * from "./events.ts";
export * from "./subturn.ts";
export * from "./text.ts";
