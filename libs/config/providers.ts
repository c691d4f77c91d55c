export interface Provider {
  name: string;
  /** Absent if Krill does not speak this provider's protocol. */
  protocol?: "openai" | "claude-cli" | "codex-cli";
  apiBase: string;
  aliases?: string[];
  /** `never`: runs locally. `always`: even with an `api_base`. Otherwise one of the two must be set. */
  needsKey?: "never" | "always";
  /** For a provider that is not served: where it also speaks OpenAI's protocol. */
  compatibleBase?: string;
}

function hosted(name: string, host: string, ...aliases: string[]): Provider {
  return { name, protocol: "openai", apiBase: `https://${host}`, aliases };
}

function local(name: string, port: number, ...aliases: string[]): Provider {
  return { name, protocol: "openai", apiBase: `http://localhost:${port}/v1`, aliases, needsKey: "never" };
}

function unserved(name: string, compatibleBase: string | undefined, ...aliases: string[]): Provider {
  return { name, apiBase: "", compatibleBase, aliases };
}

export const OPENAI = hosted("openai", "api.openai.com/v1", "gpt");

const PROVIDERS: Provider[] = [
  OPENAI,
  { ...hosted("anthropic", "api.anthropic.com/v1", "claude"), needsKey: "always" },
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
  unserved("anthropic-messages", "https://api.anthropic.com/v1"),
  unserved("alibaba-coding-anthropic", "https://coding-intl.dashscope.aliyuncs.com/v1", "coding-plan-anthropic"),
  unserved("gemini", "https://generativelanguage.googleapis.com/v1beta/openai", "google"),
  unserved("azure", "https://<resource>.openai.azure.com/openai/v1", "azure-openai"),
  unserved("bedrock", "https://bedrock-runtime.<region>.amazonaws.com/openai/v1"),
  unserved("github-copilot", undefined, "copilot", "github_copilot"),
  unserved("antigravity", undefined, "google-antigravity"),
  unserved("elevenlabs", undefined),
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
      provider: findProvider(providerName) ?? { name: providerName, protocol: "openai", apiBase: "" },
      id: model,
    };
  }
  const slash = model.indexOf("/");
  const provider = slash > 0 ? findProvider(model.slice(0, slash)) : undefined;
  return provider ? { provider, id: model.slice(slash + 1) } : { provider: whenBare, id: model };
}
