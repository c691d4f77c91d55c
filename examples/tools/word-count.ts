// A plain tool. Add this file to `krill.tool_modules` and ask: "How many words are in 'to be or not to be'?"
import { defineTool, z } from "krill/extend";

export default defineTool({
  name: "word_count",
  description: "Count the words in a text exactly.",
  parameters: z.object({
    text: z.string(),
    language: z.string().default("en").describe("A BCP 47 tag. It matters for languages written without spaces."),
  }),
  // It changes nothing, so after a crash Krill may simply run it again.
  repeatable: true,
  run({ text, language }) {
    const segments = [...new Intl.Segmenter(language, { granularity: "word" }).segment(text)];
    return `${segments.filter((segment) => segment.isWordLike).length} words`;
  },
});
