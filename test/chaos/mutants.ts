// Copies of the build with one safeguard taken out, to show that the checker notices.
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));

export const MUTANTS = {
  "no-fencing": { from: 'return actor.status == "running" and actor.fence == fence', to: "return true" },
  "no-tool-journal": { from: "runs = runs + 1", to: "runs = 1" },
};

export function buildMutant(name: keyof typeof MUTANTS) {
  const { from, to } = MUTANTS[name];
  const dir = mkdtempSync(join(tmpdir(), "krill-mutant-"));
  const remove = () => rmSync(dir, { recursive: true, force: true });
  for (const part of ["dist", "package.json"]) cpSync(join(ROOT, part), join(dir, part), { recursive: true });
  symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"), "junction");

  const scripts = readdirSync(join(dir, "dist"), { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(".lua"))
    .map((file) => join(dir, "dist", file))
    .filter((path) => readFileSync(path, "utf8").includes(from));
  if (scripts.length === 0) {
    remove();
    throw new Error(`No script holds "${from}". Update the mutant ${name}.`);
  }
  for (const path of scripts) writeFileSync(path, readFileSync(path, "utf8").replace(from, to));
  return { bin: join(dir, "dist", "krill.js"), remove };
}
