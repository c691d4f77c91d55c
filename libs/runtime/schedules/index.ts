export { importJobs, readJobsFile } from "./import.ts";
export { LastChat } from "./last-chat.ts";
export { Scheduler } from "./scheduler.ts";
export { jobFrom, Schedules, unknownJob } from "./schedules.ts";
export { ownerOf } from "./store.ts";
