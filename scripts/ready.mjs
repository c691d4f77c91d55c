// Gets a clone ready to run: installs dependencies and builds, each only if it is out of date.
// It speaks on stderr, so that stdout is left to the command that follows.
import { execSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(what, command) {
  console.error(`${what} (${command})`);
  try {
    execSync(command, { stdio: ["ignore", 2, 2] });
  } catch {
    process.exit(1);
  }
}

const [major, minor] = process.versions.node.split(".").map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  console.error(
    `Krill needs Node 20.19 or later, and this is ${process.versions.node}. Get it from https://nodejs.org.`,
  );
  process.exit(1);
}

if (changedAt("node_modules/.package-lock.json") < changedAt("package-lock.json")) {
  run("Installing dependencies", "npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error");
}

const folders = ["libs", "services"].flatMap((root) =>
  readdirSync(root, { recursive: true }).map((file) => join(root, file)),
);
const sources = [
  ...readdirSync(".").filter((file) => file.endsWith(".ts")),
  ...folders.filter((file) => !file.endsWith(".test.ts")),
];
const builtAt = changedAt("dist/.built");
if (sources.some((file) => changedAt(file) > builtAt)) run("Building", "node scripts/build.mjs");
