// Copies of the build with one safeguard taken out, to show that the checker notices.
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** Each lists the Lua that it replaces. */
export const MUTANTS = {
  "no-fencing": [
    ['return actor.status == "running" and actor.fence == fence', "return true"],
    // The check for lost writes would stop most stale writers too.
    ['if not follows or redis.call("LLEN", mailbox) < known then', "if false then"],
  ],
  "no-tool-journal": [["runs = runs + 1", "runs = 1"]],
};

export function buildMutant(name: keyof typeof MUTANTS) {
  const dir = mkdtempSync(join(tmpdir(), "krill-mutant-"));
  const remove = () => rmSync(dir, { recursive: true, force: true });
  for (const part of ["dist", "package.json"]) cpSync(join(ROOT, part), join(dir, part), { recursive: true });
  symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"), "junction");

  const folder = join(dir, "dist/libs/runtime/actors/lua");
  for (const [from, to] of MUTANTS[name]) {
    const script = readdirSync(folder)
      .map((file) => join(folder, file))
      .find((path) => readFileSync(path, "utf8").includes(from));
    if (!script) {
      remove();
      throw new Error(`No script holds "${from}". Update the mutant ${name}.`);
    }
    writeFileSync(script, readFileSync(script, "utf8").replace(from, to));
  }
  return { bin: join(dir, "dist", "krill.js"), remove };
}
