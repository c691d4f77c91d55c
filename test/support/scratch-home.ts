import { mkdirSync, mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { onTestFinished } from "vitest";
import { loadConfig, type Settings } from "#core/config";

export const SECRET = "sk-test-0123456789abcdef";

export interface ScratchHome {
  /** Holds the home, and whatever the test wants outside it. */
  dir: string;
  home: string;
  workspace: string;
  settings: Settings;
}

/** A home with a config file that holds `SECRET`, deleted when the test ends. */
export async function scratchHome(config: object | ((dir: string) => object) = {}): Promise<ScratchHome> {
  const dir = realpathSync(mkdtempSync(join(tmpdir(), "krill-")));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  const home = join(dir, "home");
  const model_list = [{ model_name: "main", model: "openai/test", api_keys: [SECRET] }];
  const given = typeof config === "function" ? config(dir) : config;
  put(join(home, "config.json"), JSON.stringify({ version: 3, model_list, ...given }));
  const settings = await loadConfig({ KRILL_HOME: home });
  return { dir, home, workspace: settings.config.agents.defaults.workspace, settings };
}

/** Writes a file, with its folders, and returns its path. */
export function put(path: string, content: string | Uint8Array, mode?: number): string {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
  return path;
}

/** How many live processes have `text` in their command line. Sees into pid namespaces; Linux only. */
export function countProcesses(text: string): number {
  return readdirSync("/proc").filter((pid) => {
    try {
      return /^\d+$/.test(pid) && readFileSync(`/proc/${pid}/cmdline`, "utf8").replaceAll("\0", " ").includes(text);
    } catch {
      return false;
    }
  }).length;
}
