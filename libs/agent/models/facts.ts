// What Krill knows of model families without asking. A table ages, so an entry's settings and a provider's errors
// both overrule it.

export interface ModelFacts {
  /** Tokens of input and output together. */
  window?: number;
  output?: number;
  /** How thinking is asked for, if the model thinks: by a number of tokens, or by a word. */
  thinking?: "budget" | "effort";
  /** It may send nothing for minutes while it thinks. */
  thinksInSilence?: boolean;
  fixedTemperature?: boolean;
  /** Its thinking is valid only after the very prefix that it was made for. */
  bindsThinking?: boolean;
  /** It caches only up to a mark in the request. */
  cacheMarks?: boolean;
  /** Rules that it would otherwise teach by a refusal. */
  rules?: HistoryRule[];
}

export const HISTORY_RULES = [
  "no_user_after_tool",
  "roles_alternate",
  "no_system_role",
  "short_call_ids",
  "calls_need_reasoning",
  "calls_need_signature",
  "no_images",
] as const;
export type HistoryRule = (typeof HISTORY_RULES)[number];

const K = 1024;
const GPT: ModelFacts = { thinking: "effort", thinksInSilence: true, fixedTemperature: true, output: 128_000 };
const CLAUDE: ModelFacts = { window: 200_000, thinking: "budget", cacheMarks: true };
const ADAPTIVE: ModelFacts = { ...CLAUDE, window: 1_000_000, output: 128_000, thinking: "effort" };
const GEMINI: ModelFacts = { window: K * K, output: 64 * K };

/** The first match counts. Gateways and clouds wrap an id in their own, so most patterns may match anywhere in it. */
const FAMILIES: [RegExp, ModelFacts][] = [
  [/gpt-3\.5/, { window: 16_385, output: 4 * K }],
  [/gpt-4o-2024-05|gpt-4-(turbo|\d+-preview)/, { window: 128_000, output: 4 * K }],
  [/gpt-4o|gpt-5[\d.]*-chat/, { window: 128_000, output: 16 * K }],
  [/gpt-4\.1/, { window: 1_000_000, output: 32 * K }],
  [/gpt-4(-0\d+)?$/, { window: 8 * K, output: 4 * K }],
  // These take less input than their window, 400,000 or 1,050,000, suggests: the rest is kept for output.
  [/gpt-5(\.[1-3])?(-|$)|gpt-5.*-(mini|nano)/, { ...GPT, window: 272_000 }],
  [/gpt-[5-9]/, { ...GPT, window: 922_000 }],
  [/(^|\/)o[134](-|$)/, { ...GPT, window: 200_000, output: 100_000 }],
  [/gpt-oss/, { window: 128 * K, thinking: "effort" }],

  [/claude-3[-.]7/, { ...CLAUDE, output: 64_000 }],
  [/claude-3[-.]5/, { window: 200_000, output: 8 * K, cacheMarks: true }],
  [/claude-(3|v?2|instant)/, { window: 200_000, output: 4 * K }],
  [/claude-(opus|sonnet)-4[-.]6/, ADAPTIVE],
  [/claude-opus-4[-.][78]|claude-\w+-5(?![-.]\d\b)/, { ...ADAPTIVE, fixedTemperature: true }],
  [/claude-(sonnet|haiku)-4|claude-opus-4[-.]5/, { ...CLAUDE, output: 64_000 }],
  [/claude-opus-4/, { ...CLAUDE, output: 32_000 }],
  [/claude-/, { ...ADAPTIVE, fixedTemperature: true, bindsThinking: true }],

  [/gemini-(1\.5|2\.0)/, { ...GEMINI, output: 8 * K }],
  [/gemini-2\.5/, { ...GEMINI, thinking: "budget", thinksInSilence: true }],
  [/gemini-/, { ...GEMINI, thinking: "effort", thinksInSilence: true, rules: ["calls_need_signature"] }],

  [/amazon\.nova-micro/, { window: 128_000, output: 10_000, cacheMarks: true }],
  [/amazon\.nova-(lite|pro)/, { window: 300_000, output: 10_000, cacheMarks: true }],
  [/deepseek-(v4|flash)/, { window: 1_000_000, rules: ["calls_need_reasoning"] }],
  [/deepseek-(chat|reasoner|v3)/, { window: 128_000, rules: ["calls_need_reasoning"] }],
  [/kimi-k2/, { rules: ["calls_need_reasoning"] }],
  [/(mi[sx]|minis|magis|devs|codes|pix)tral/, { rules: ["no_user_after_tool", "short_call_ids"] }],
];

/** Rules that hold for whatever a provider serves. */
const PROVIDER_RULES: Record<string, HistoryRule[]> = {
  mistral: ["no_user_after_tool", "short_call_ids"],
  deepseek: ["calls_need_reasoning"],
};

/** On these, the window is whatever the server was started with. */
export const LOCAL_SERVERS = ["ollama", "vllm", "lmstudio"];

export function factsOf({ provider, model }: { provider: string; model: string }): ModelFacts {
  const id = model.toLowerCase();
  const facts = FAMILIES.find(([pattern]) => pattern.test(id))?.[1] ?? {};
  return {
    ...facts,
    window: LOCAL_SERVERS.includes(provider) ? undefined : facts.window,
    // OpenRouter hands reasoning on in a form of its own.
    rules:
      provider === "openrouter"
        ? facts.rules?.filter((rule) => !rule.startsWith("calls_"))
        : (PROVIDER_RULES[provider] ?? facts.rules),
  };
}
