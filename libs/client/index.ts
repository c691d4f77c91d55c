export {
  type ApprovalRequest,
  type Delta,
  type ErrorReply,
  type InterimMessage,
  KrillError,
  type OutboundMessage,
  type Reply,
  type RuntimeEvent,
  type SessionReport,
  type SteeringMode,
} from "#protocol";
export { type Address, type Client, type ConnectOptions, connect, type Message, type Progress } from "./client.ts";
export type { Feed } from "./feed.ts";
