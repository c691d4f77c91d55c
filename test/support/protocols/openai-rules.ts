// What OpenAI's models accept, over chat completions and Responses alike.
import type { PromptTokens } from "./prefix-cache.ts";
import { imageTypeOf, type Received, Refusal, refuseIf } from "./protocol.ts";

export interface OpenAiModel {
  window: number;
  output: number;
  /** Absent on a model that does not reason. */
  efforts?: string[];
  defaultEffort?: string;
  /** From GPT-5.6, a prefix is stored only at a breakpoint, and the write is billed. */
  billsCacheWrites?: boolean;
}

const BASIC = ["low", "medium", "high"];
const WIDE = ["none", ...BASIC, "xhigh"];
const MODELS: [RegExp, OpenAiModel][] = [
  [/^gpt-4o/, { window: 128_000, output: 16_384 }],
  [/^gpt-4\.1/, { window: 1_047_576, output: 32_768 }],
  [/^o[134]\b/, { window: 200_000, output: 100_000, efforts: BASIC, defaultEffort: "medium" }],
  [/^gpt-5(-|$)/, { window: 400_000, output: 128_000, efforts: ["minimal", ...BASIC], defaultEffort: "medium" }],
  [/^gpt-5\.1/, { window: 400_000, output: 128_000, efforts: ["none", ...BASIC], defaultEffort: "none" }],
  [/^gpt-5\.[23]/, { window: 400_000, output: 128_000, efforts: WIDE, defaultEffort: "none" }],
  [/^gpt-5\.4/, { window: 1_050_000, output: 128_000, efforts: WIDE, defaultEffort: "none" }],
  [/^gpt-5\.5/, { window: 1_050_000, output: 128_000, efforts: WIDE, defaultEffort: "medium" }],
  [
    /^gpt-5\.6/,
    { window: 1_050_000, output: 128_000, efforts: [...WIDE, "max"], defaultEffort: "medium", billsCacheWrites: true },
  ],
];

export const openAiModel = (id: string) => MODELS.find(([pattern]) => pattern.test(id))?.[1];

export const openAiWording = {
  unknown: (param: string) => new Refusal(`Unknown parameter: '${param}'.`, { code: "unknown_parameter", param }),
  invalid: (param: string, problem: string) =>
    new Refusal(`Invalid '${param}': ${problem}.`, { code: "invalid_value", param }),
};

export function openAiError({ message, status, details: { code = null, param = null } }: any) {
  const type = status >= 500 ? "server_error" : status === 429 ? "rate_limit_error" : "invalid_request_error";
  return { body: { error: { message, type, param, code } } };
}

export function checkKey({ headers }: Received): void {
  // Azure takes the key in a header of its own.
  const hasKey = /^Bearer \S/.test(headers.authorization ?? "") || headers["api-key"];
  refuseIf(!hasKey, "Missing bearer or basic authentication in header", { status: 401 });
}

export function refuseParameterIf(condition: unknown, param: string, advice = ""): void {
  const message = `Unsupported parameter: '${param}' is not supported with this model.${advice}`;
  refuseIf(condition, message, { code: "unsupported_parameter", param });
}

/** `param` is the protocol's name for the effort. */
export function checkSettings(model: OpenAiModel, body: any, effort: string | undefined, param: string): void {
  refuseParameterIf(effort && !model.efforts, param);
  if (!model.efforts) return;
  const supported = model.efforts.map((level) => `'${level}'`).join(", ");
  refuseIf(
    effort && !model.efforts.includes(effort),
    `Unsupported value: '${param}' does not support '${effort}' with this model. Supported values are: ${supported}.`,
    { code: "unsupported_value", param },
  );
  if ((effort ?? model.defaultEffort) === "none") return;
  for (const name of ["temperature", "top_p"]) refuseParameterIf((body[name] ?? 1) !== 1, name);
}

export function checkOutputLimit(model: OpenAiModel, body: any, param: string): void {
  refuseIf(
    body[param] > model.output,
    `${param} is too large: ${body[param]}. This model supports at most ${model.output} completion tokens, whereas you provided ${body[param]}.`,
    { code: "invalid_value", param },
  );
}

export function checkFunction({ name, parameters, strict }: any, param: string): void {
  if (!parameters) return;
  const refuse = (condition: unknown, problem: string) =>
    refuseIf(condition, `Invalid schema for function '${name}': ${problem}`, {
      code: "invalid_function_parameters",
      param,
    });
  refuse(
    parameters.type !== "object" || ["oneOf", "anyOf", "allOf", "enum", "not"].some((key) => key in parameters),
    "schema must have type 'object' and not have 'oneOf'/'anyOf'/'allOf'/'enum'/'not' at the top level.",
  );
  const visit = (schema: any) => {
    refuse(schema.type === "array" && !schema.items, "array schema missing items.");
    if (strict && schema.type === "object") {
      refuse(
        schema.additionalProperties !== false,
        "'additionalProperties' is required to be supplied and to be false.",
      );
      const optional = Object.keys(schema.properties ?? {}).find((key) => !schema.required?.includes(key));
      refuse(optional, `'required' is required to include every key in properties. Missing '${optional}'.`);
    }
    const children = [...Object.values(schema.properties ?? {}), schema.items, ...(schema.anyOf ?? [])];
    children.filter(Boolean).forEach(visit);
  };
  visit(parameters);
}

export function checkImageUrl(url: string): void {
  const [, data] = /^data:image\/[\w.+-]+;base64,(.*)$/s.exec(url) ?? [];
  refuseIf(
    !/^https?:/.test(url) && !imageTypeOf(data ?? ""),
    "You uploaded an unsupported image. Please make sure your image has one of the following formats: ['png', 'jpeg', 'gif', 'webp'].",
    { code: "invalid_image_format" },
  );
}

export function useOpenAiCache({ cache, model, body }: Received, blocks: unknown[]): PromptTokens {
  const rules = { scope: ["openai", model, body.prompt_cache_key], minimum: 1024 };
  if (!openAiModel(model)?.billsCacheWrites) {
    const { prompt, cached } = cache.use(blocks, rules);
    return { prompt, cached: cached - (cached % 128), written: 0 };
  }
  const texts = blocks.map((block) => JSON.stringify(block));
  const marked = [...texts.keys()].filter((index) => texts[index]?.includes('"prompt_cache_breakpoint":'));
  const implicit = body.prompt_cache_options?.mode === "explicit" ? [] : [blocks.length - 1];
  const unmarked = texts.map((text) =>
    JSON.parse(text, (key, value) => (key === "prompt_cache_breakpoint" ? undefined : value)),
  );
  return cache.use(unmarked, { ...rules, breakpoints: [...marked, ...implicit].slice(-4) });
}
