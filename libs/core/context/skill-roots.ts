import { resolve } from "node:path";
import { readVariable } from "#core/config";
import type { Skill } from "./prompt.ts";

/** The folders that hold an agent's skills, the nearest first. */
export function skillRoots(home: string, workspace: string): [Skill["source"], string][] {
  return [
    ["workspace", `${workspace}/skills`],
    ["global", resolve(home, "skills")],
    ["builtin", resolve(readVariable(process.env, "BUILTIN_SKILLS")?.value ?? "skills")],
  ];
}
