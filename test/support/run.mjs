// Runs a TypeScript file of the test tree outside vitest, with `#layer/name` meaning the libs' source as it does there.
import { readdirSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { createJiti } from "jiti";

const libs = fileURLToPath(new URL("../../libs", import.meta.url));
const indexes = readdirSync(libs, { recursive: true }).filter((path) => basename(path) === "index.ts");
const alias = Object.fromEntries(indexes.map((path) => [`#${dirname(path)}`, resolve(libs, path)]));
const [file] = process.argv.splice(2, 1);
await createJiti(import.meta.url, { alias }).import(resolve(file));
