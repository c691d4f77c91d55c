// Compiles the source into dist/, copies the files that the compiler does not know, and bundles the command.
// Types are checked by `npm run typecheck`, not here.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, statSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { bundle } from "./bundle.mjs";

const ASSET = /\.(lua|html|css|svg|js)$/;

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const compiler = join(dirname(createRequire(import.meta.url).resolve("typescript/package.json")), "bin", "tsc");
execFileSync(process.execPath, [compiler, "--noCheck"], { stdio: "inherit" });

for (const folder of ["libs", "services"]) {
  cpSync(folder, join("dist", folder), {
    recursive: true,
    filter: (path) => ASSET.test(path) || statSync(path).isDirectory(),
  });
}
await bundle();
chmodSync("dist/krill.js", 0o755);
writeFileSync("dist/.built", "");
