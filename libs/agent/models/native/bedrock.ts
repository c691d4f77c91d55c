import { type AmazonBedrockProviderSettings, createAmazonBedrock } from "@ai-sdk/amazon-bedrock";
import type { JSONObject } from "@ai-sdk/provider";
import { errorText } from "#core/protocol";
import { AttemptError } from "../failure.ts";
import type { Attempt, CallProtocol } from "../types.ts";
import { callNative, merge } from "./call.ts";
import { claudeThinking, dropsStaleThinking } from "./claude-thinking.ts";

type Credentials = NonNullable<AmazonBedrockProviderSettings["credentialProvider"]>;

const CACHE_POINT = { bedrock: { cachePoint: { type: "default" } } };
const DROP_STALE_THINKING = {
  thinking: { type: "adaptive", block_binding: { prefix_mismatch_behavior: "drop_block" } },
  anthropic_beta: ["thinking-binding-controls-2026-08-01"],
};

/** AWS's usual chain: the environment, a profile, SSO, a pod's or an instance's role. It caches what it finds. */
let chain: Promise<Credentials> | undefined;

async function findCredentials(): Promise<Credentials> {
  chain ??= import("@aws-sdk/credential-provider-node").then(({ defaultProvider }) => defaultProvider());
  try {
    const found = await (await chain)();
    return async () => found;
  } catch (error) {
    throw new AttemptError("auth", `no AWS credentials were found (${errorText(error)})`);
  }
}

export const call: CallProtocol = async (attempt) => {
  const { endpoint, request, facts, lessons } = attempt;
  const { AWS_BEARER_TOKEN_BEDROCK, AWS_REGION, AWS_DEFAULT_REGION } = process.env;
  const apiKey = endpoint.apiKey || AWS_BEARER_TOKEN_BEDROCK?.trim();
  const credentialProvider = apiKey ? undefined : await findCredentials();
  const region =
    /\.([a-z]+(?:-[a-z]+)+-\d)\./.exec(endpoint.apiBase)?.[1] ?? (AWS_REGION || AWS_DEFAULT_REGION || "us-east-1");
  const { maxOutputTokens, ...thinking } = thinkingOf(attempt);
  const caches = request.cacheKey && facts.cacheMarks && !lessons.refusedFields.includes("cachePoint");
  return callNative(attempt, {
    model: (fetch) =>
      createAmazonBedrock({ baseURL: endpoint.apiBase, region, apiKey, credentialProvider, fetch })(endpoint.model),
    maxOutputTokens,
    // The body is signed, so what is added to it must go through the package.
    providerOptions: { bedrock: merge(thinking, endpoint.extraBody) as JSONObject },
    cacheMarks: caches ? { system: CACHE_POINT, last: CACHE_POINT } : undefined,
    alwaysOffersTools: true,
  });
};

function thinkingOf(attempt: Attempt): {
  maxOutputTokens?: number;
  reasoningConfig?: JSONObject;
  additionalModelRequestFields?: JSONObject;
} {
  const { endpoint, request, effort, facts } = attempt;
  if (/claude/i.test(endpoint.model)) {
    const { thinking, effort: maxReasoningEffort, maxOutputTokens } = claudeThinking(attempt);
    if (dropsStaleThinking(attempt)) {
      // The package has no option for this, and would write its own `thinking` over ours.
      return {
        maxOutputTokens,
        reasoningConfig: { maxReasoningEffort },
        additionalModelRequestFields: DROP_STALE_THINKING,
      };
    }
    // The package sends nothing for "disabled", and newer models then think.
    if (thinking?.type === "disabled" && !facts.bindsThinking)
      return { maxOutputTokens, additionalModelRequestFields: { thinking } };
    return { maxOutputTokens, reasoningConfig: thinking && { ...thinking, maxReasoningEffort } };
  }
  const graded = facts.thinking === "effort" && ["low", "medium", "high", "xhigh"].includes(effort ?? "");
  return { maxOutputTokens: request.maxTokens, reasoningConfig: graded ? { maxReasoningEffort: effort } : undefined };
}
