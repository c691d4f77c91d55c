import { followSession } from "./follow.ts";
import { mediaRoutes } from "./media.ts";
import { controlRoutes, postMessage } from "./messages.ts";
import { createChatCompletion } from "./openai.ts";
import { modelRoutes } from "./openai-models.ts";
import { operatorRoutes } from "./operator.ts";
import { createResponse } from "./responses.ts";
import type { HttpRoute } from "./route.ts";

export const ROUTES: HttpRoute[] = [
  postMessage,
  followSession,
  ...controlRoutes,
  ...mediaRoutes,
  ...operatorRoutes,
  createChatCompletion,
  createResponse,
  ...modelRoutes,
];
