// A tool that starts SubTurns: each reviewer reads the file in a session of its own, all at the same time.
import { defineTool, z } from "krill/extend";

export default defineTool({
  name: "review_panel",
  description: "Have a file reviewed from several angles at once.",
  parameters: z.object({
    path: z.string(),
    angles: z.array(z.string()).min(1).max(5).describe('What each reviewer looks at, such as "security".'),
  }),
  async run({ path, angles }, { agent, spawnSubTurn }) {
    const reviews = angles.map(async (angle) => {
      const review = await spawnSubTurn({
        model: agent.model.primary,
        systemPrompt: `Read ${path} and review it for ${angle} only. Give the three most important findings.`,
        tools: ["read_file"],
      });
      return `## ${angle}\n${review.for_llm}`;
    });
    return (await Promise.all(reviews)).join("\n\n");
  },
});
