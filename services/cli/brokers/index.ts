export { type Broker, type BrokerKind, type BrokerOptions, freePort, isListening } from "./broker.ts";
export { isDebian, unpackPackage } from "./debian.ts";
export { tieToThisProcess } from "./process-broker.ts";
export { findServer, type Program, systemFolders } from "./programs.ts";
export { serverProgram, startBroker } from "./start.ts";
