import { followSession } from "./follow.ts";
import { mediaRoutes } from "./media.ts";
import { controlRoutes, postMessage } from "./messages.ts";
import { openAiRoutes } from "./openai.ts";
import { operatorRoutes } from "./operator.ts";
import type { HttpRoute } from "./route.ts";

export const ROUTES: HttpRoute[] = [
  postMessage,
  followSession,
  ...controlRoutes,
  ...mediaRoutes,
  ...operatorRoutes,
  ...openAiRoutes,
];
