// Reads each agent's workspace as a turn would, and says what a turn would leave out.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { listAgents, modelFault, type Settings } from "#core/config";
import { Workspaces } from "#core/context";
import { readJobsFile } from "#runtime/schedules";
import type { Finding } from "./findings.ts";
import { plural, warningLogger } from "./output.ts";

/** PicoClaw leaves this file in a skill that it installed from a registry. */
const ORIGIN_FILE = ".skill-origin.json";

export function checkWorkspaces(settings: Settings): Finding[] {
  const findings: Finding[] = [];
  const add = (status: Finding["status"], detail: string): void => {
    if (!findings.some((known) => known.detail === detail)) findings.push({ status, detail });
  };
  const workspaces = new Workspaces(
    settings,
    warningLogger((line) => add("warning", line)),
  );
  for (const agent of listAgents(settings.config)) {
    const skills = workspaces.skills(agent);
    const names = skills.length > 0 ? `: ${skills.map(({ name }) => name).join(", ")}` : "";
    add("ok", `The agent ${agent.id} has ${plural(skills.length, "skill")}${names}.`);

    const installed = skills.filter(({ location }) => existsSync(join(dirname(location), ORIGIN_FILE)));
    if (installed.length > 0) {
      const cause = `${installed.map(({ name }) => name).join(", ")} came from a skill registry, and registries are not served`;
      add("warning", `${cause}. Installed skills work; copy new ones into ${agent.workspace}/skills.`);
    }
    const { model } = workspaces.profile(agent);
    const fault = model && modelFault(settings.config, model);
    if (fault) add("failed", `${agent.workspace}/AGENT.md chooses the model "${model}". ${fault.message}`);
  }
  return findings;
}

/** Names each job of PicoClaw's that would not run. */
export async function checkJobsFile({ config }: Settings): Promise<Finding[]> {
  const findings: Finding[] = [];
  await readJobsFile(
    config,
    warningLogger((detail) => findings.push({ status: "warning", detail })),
    Date.now(),
  );
  return findings;
}
