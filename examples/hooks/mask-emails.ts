// An in-process hook: hides e-mail addresses in tool results from the model.
import { defineHook } from "krill/extend";

const EMAIL = /[\w.+-]{1,64}@[\w-]+(\.[\w-]+)+/g;

export default defineHook<{ mask?: string } | undefined>((config) => ({
  afterTool({ result }) {
    return { result: { ...result, for_llm: result.for_llm.replace(EMAIL, config?.mask ?? "[email]") } };
  },
}));
