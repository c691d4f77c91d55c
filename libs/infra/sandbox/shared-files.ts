// Under `public` a person's tools see a few things outside their folder, read-only and at paths that tell nothing of
// the server: `/agent/SOUL.md`, `/skills/<folder>` and `/media/<id>`.
import { existsSync, readdirSync } from "node:fs";
import { join, posix } from "node:path";
import type { Agent, Settings } from "#core/config";
import { PROMPT_FILES, skillRoots } from "#core/context";
import { mediaPrefix } from "#core/protocol";
import type { Mount } from "./mount-plan.ts";
import { resolveLinks } from "./paths.ts";

export function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}

function mount(source: string, target: string): Mount {
  return { source: resolveLinks(source), target, mode: "ro" };
}

/** Of two skills in folders of one name, the one nearer the agent is shown. */
export function sharedFiles({ home }: Settings, agent: Agent): Mount[] {
  const skills = skillRoots(home, agent.workspace).flatMap(([, root]) =>
    namesIn(root).map((name) => mount(join(root, name), `/skills/${name}`)),
  );
  const shown = [...PROMPT_FILES.map((name) => mount(join(agent.workspace, name), `/agent/${name}`)), ...skills];
  const present = shown.filter(({ source }) => existsSync(source));
  return present.filter(({ target }, index) => present.findIndex((other) => other.target === target) === index);
}

/** The holder's own media files among those that `text` names. */
export function namedMedia({ home }: Settings, holder: string | undefined, text: string): Mount[] {
  const ids = new Set([...text.matchAll(/\/media\/([0-9a-f]{32})/g)].map(([, id = ""]) => id));
  return [...ids]
    .filter((id) => holder !== undefined && id.startsWith(mediaPrefix(holder)))
    .map((id) => mount(join(home, "media", id), `/media/${id}`))
    .filter(({ source }) => existsSync(source));
}

/** Where a path of the model's leads if it names one of `shown`. Skills say `skills/…` and `SOUL.md`, so those do too. */
export function locateShared(path: string, shown: Mount[]): string | undefined {
  const named = posix.normalize(path).replace(/(?<=.)\/$/, "");
  const absolute = named.startsWith("/") ? named : named.startsWith("skills/") ? `/${named}` : `/agent/${named}`;
  const found = shown.find(({ target }) => absolute === target || absolute.startsWith(`${target}/`));
  return found && found.source + absolute.slice(found.target.length);
}
