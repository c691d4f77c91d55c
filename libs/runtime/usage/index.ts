export { Ledger } from "./ledger.ts";
export { startUsageSweeper } from "./publisher.ts";
export { reportUsage } from "./totals.ts";
