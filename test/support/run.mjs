// Runs a TypeScript file of the test tree outside vitest, with `#name` meaning the libs' source as it does there.
import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { createJiti } from "jiti";

const libs = fileURLToPath(new URL("../../libs", import.meta.url));
const alias = Object.fromEntries(readdirSync(libs).map((name) => [`#${name}`, resolve(libs, name, "index.ts")]));
const [file] = process.argv.splice(2, 1);
await createJiti(import.meta.url, { alias }).import(resolve(file));
