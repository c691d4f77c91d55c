export type Protocol =
  "chat-completions" | "openai-responses" | "anthropic-messages" | "gemini" | "bedrock" | "claude-cli" | "codex-cli";

export interface Provider {
  name: string;
  /** Absent if Krill does not speak this provider's protocol. */
  protocol?: Protocol;
  /** Spoken instead on the host of `apiBase`. Any other host is taken to be a gateway. */
  ownProtocol?: Protocol;
  apiBase: string;
  aliases?: string[];
  /** `never`: runs locally, or has another way to log in. `always`: even with an `api_base`. Otherwise one of the two. */
  needsKey?: "never" | "always";
}

function hosted(name: string, host: string, ...aliases: string[]): Provider {
  return { name, protocol: "chat-completions", apiBase: `https://${host}`, aliases };
}

function local(name: string, port: number, ...aliases: string[]): Provider {
  return { name, protocol: "chat-completions", apiBase: `http://localhost:${port}/v1`, aliases, needsKey: "never" };
}

export const OPENAI: Provider = { ...hosted("openai", "api.openai.com/v1", "gpt"), ownProtocol: "openai-responses" };

const PROVIDERS: Provider[] = [
  OPENAI,
  { ...hosted("anthropic", "api.anthropic.com/v1", "claude"), ownProtocol: "anthropic-messages", needsKey: "always" },
  { ...hosted("anthropic-messages", "api.anthropic.com/v1"), protocol: "anthropic-messages" },
  {
    ...hosted("alibaba-coding-anthropic", "coding-intl.dashscope.aliyuncs.com/apps/anthropic", "coding-plan-anthropic"),
    protocol: "anthropic-messages",
  },
  { ...hosted("openai-responses", "api.openai.com/v1"), protocol: "openai-responses" },
  { name: "azure", protocol: "openai-responses", apiBase: "", aliases: ["azure-openai"], needsKey: "always" },
  { ...hosted("gemini", "generativelanguage.googleapis.com/v1beta", "google"), protocol: "gemini" },
  { name: "bedrock", protocol: "bedrock", apiBase: "", needsKey: "never" },
  hosted("openrouter", "openrouter.ai/api/v1"),
  hosted("groq", "api.groq.com/openai/v1"),
  hosted("deepseek", "api.deepseek.com/v1"),
  hosted("mistral", "api.mistral.ai/v1"),
  hosted("cerebras", "api.cerebras.ai/v1"),
  hosted("moonshot", "api.moonshot.cn/v1", "kimi"),
  hosted("zhipu", "open.bigmodel.cn/api/paas/v4", "glm"),
  hosted("zai", "api.z.ai/api/coding/paas/v4", "z.ai", "z-ai"),
  hosted("qwen-portal", "dashscope.aliyuncs.com/compatible-mode/v1", "qwen", "tongyi"),
  hosted("qwen-intl", "dashscope-intl.aliyuncs.com/compatible-mode/v1", "qwen-international", "dashscope-intl"),
  hosted("qwen-us", "dashscope-us.aliyuncs.com/compatible-mode/v1", "dashscope-us"),
  hosted("alibaba-coding", "coding-intl.dashscope.aliyuncs.com/v1", "coding-plan", "qwen-coding"),
  hosted("volcengine", "ark.cn-beijing.volces.com/api/v3", "doubao"),
  hosted("nvidia", "integrate.api.nvidia.com/v1"),
  hosted("minimax", "api.minimaxi.com/v1"),
  hosted("mimo", "api.xiaomimimo.com/v1"),
  hosted("longcat", "api.longcat.chat/openai"),
  hosted("siliconflow", "api.siliconflow.cn/v1"),
  hosted("modelscope", "api-inference.modelscope.cn/v1"),
  hosted("shengsuanyun", "router.shengsuanyun.com/api/v1"),
  hosted("venice", "api.venice.ai/api/v1"),
  hosted("vivgrid", "api.vivgrid.com/v1"),
  hosted("avian", "api.avian.io/v1"),
  hosted("novita", "api.novita.ai/openai"),
  local("ollama", 11434),
  local("vllm", 8000),
  local("lmstudio", 1234),
  local("gpt4free", 1337, "g4f"),
  { ...local("litellm", 4000), needsKey: undefined },
  { name: "claude-cli", protocol: "claude-cli", apiBase: "", aliases: ["claudecli"], needsKey: "never" },
  { name: "codex-cli", protocol: "codex-cli", apiBase: "", aliases: ["codexcli"], needsKey: "never" },
  { name: "github-copilot", apiBase: "", aliases: ["copilot", "github_copilot"] },
  { name: "antigravity", apiBase: "", aliases: ["google-antigravity"] },
  { name: "elevenlabs", apiBase: "" },
];

const BY_NAME = new Map(
  PROVIDERS.flatMap((provider) =>
    [provider.name, ...(provider.aliases ?? [])].map((name) => [name, provider] as const),
  ),
);

export function findProvider(name: string): Provider | undefined {
  return BY_NAME.get(name.trim().toLowerCase());
}

/** Who serves a model, and the id to send them. A provider Krill has not heard of is taken to be OpenAI-compatible. */
export function splitModel(model: string, providerName = "", whenBare = OPENAI): { provider: Provider; id: string } {
  if (providerName) {
    return {
      provider: findProvider(providerName) ?? { name: providerName, protocol: "chat-completions", apiBase: "" },
      id: model,
    };
  }
  const slash = model.indexOf("/");
  const provider = slash > 0 ? findProvider(model.slice(0, slash)) : undefined;
  return provider ? { provider, id: model.slice(slash + 1) } : { provider: whenBare, id: model };
}

export function isOwnHost({ apiBase }: Provider, url: string): boolean {
  const host = URL.parse(url)?.hostname;
  // OpenAI has a host for each region of data residency, such as eu.api.openai.com.
  return host !== undefined && `.${host}`.endsWith(`.${URL.parse(apiBase)?.hostname}`);
}

/** How a model is reached, from an `api_base` in any of the forms that the provider's own pages give. */
export function locate(
  provider: Provider,
  id: string,
  given: string,
): { protocol?: Protocol; apiBase: string; model: string } {
  const base = (given || provider.apiBase).replace(/\/+$/, "");
  const own = isOwnHost(provider, base);
  // OpenAI serves its search and audio models through chat completions alone.
  const protocol = (own && !/-(search|audio)\b/.test(id) && provider.ownProtocol) || provider.protocol;
  const found = { protocol, apiBase: base, model: id };
  if (!base) return found;
  if (provider.name === "azure")
    return { ...found, apiBase: base.replace(/(\/openai)?$/, /\/v1$/.test(base) ? "" : "/openai/v1") };
  switch (protocol) {
    case "anthropic-messages": {
      // Gateways write `claude-sonnet-4.6`, which Anthropic itself does not know.
      const model = own ? id.replace(/(?<=^claude-.*\d)\.(?=\d)/, "-") : id;
      return { protocol, apiBase: base.replace(/(\/v1)?$/, "/v1"), model };
    }
    case "gemini":
      return /^\w+:\/\/[^/]+$/.test(base) ? { ...found, apiBase: `${base}/v1beta` } : found;
    case "bedrock": {
      const domain = base.startsWith("cn-") ? "amazonaws.com.cn" : "amazonaws.com";
      return /^[a-z]+(-[a-z]+)+-\d$/.test(base)
        ? { ...found, apiBase: `https://bedrock-runtime.${base}.${domain}` }
        : found;
    }
    default:
      return found;
  }
}

const KEY_VARIABLES: Record<string, string> = {
  openai: "OPENAI_API_KEY",
  "openai-responses": "OPENAI_API_KEY",
  anthropic: "ANTHROPIC_API_KEY",
  "anthropic-messages": "ANTHROPIC_API_KEY",
  gemini: "GEMINI_API_KEY",
};

/** The environment variable that may hold a provider's key. */
export function keyVariable(provider: string): string | undefined {
  return KEY_VARIABLES[provider];
}
