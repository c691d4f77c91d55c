export {
  type ApprovalRequest,
  type Delta,
  type ErrorReply,
  type InterimMessage,
  KrillError,
  type OutboundMessage,
  type Progress,
  type Reply,
  type RuntimeEvent,
  type SessionReport,
  type SteeringMode,
  type ToolCallRequest,
} from "#core/protocol";
export type { Feed } from "#infra/nats";
export { type Address, type AskOptions, type Client, type ConnectOptions, connect, type Message } from "./client.ts";
export type { SubscribeOptions, Subscription } from "./durable.ts";
export { type ClientTool, tool } from "./typed.ts";
