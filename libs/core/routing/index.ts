export { agentOfKey, isExplicitKey } from "./keys.ts";
export { chooseLightModel } from "./light-model.ts";
export { mainRoute, route } from "./route.ts";
