import { followSession } from "./follow.ts";
import { mediaRoutes } from "./media.ts";
import { controlRoutes, postMessage } from "./messages.ts";
import { openAiRoutes } from "./openai.ts";
import { operatorRoutes } from "./operator.ts";
import type { Route } from "./route.ts";

export const ROUTES: Route[] = [
  postMessage,
  followSession,
  ...controlRoutes,
  ...mediaRoutes,
  ...operatorRoutes,
  ...openAiRoutes,
];
