export { RequestKeeper } from "./keeper.ts";
export { readRequest } from "./reader.ts";
