export { agentOfKey, isExplicitKey, isOwnKey, privateKey } from "./keys.ts";
export { chooseLightModel } from "./light-model.ts";
export { mainRoute, privateRoute, route } from "./route.ts";
