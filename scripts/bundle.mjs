// Joins the `krill` command, and the packages that every service loads at its start, into a few files. Loading a
// thousand modules one by one takes most of a service's start-up time and a fifth of its idle memory.
// The rest of dist/ stays as the compiler wrote it: it holds the package's exports and the files read at run time.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { join, relative } from "node:path";
import { build } from "rolldown";

const FOLDER = "dist/bundle";
const JOINED = /^(bullmq|ioredis|nats|pino|zod)$/;
/** What those packages load only if it is installed. */
const OPTIONAL = /^(pg|redis|msgpackr-extract|supports-color)$/;

const isOwn = (path) => !relative(".", path).startsWith("node_modules");

/** Keeps each of Krill's modules finding its files from where the compiler put it. */
const originalUrls = {
  name: "original-urls",
  transform(code, path) {
    if (!isOwn(path) || !code.includes("import.meta.url")) return undefined;
    const from = JSON.stringify(relative(FOLDER, path).replaceAll("\\", "/"));
    return code.replaceAll("import.meta.url", `new URL(${from}, import.meta.url).href`);
  },
};

function licences(modules) {
  const folders = new Set(modules.flatMap((path) => /^.*node_modules.(@[^/\\]+.)?[^/\\]+/.exec(path)?.[0] ?? []));
  return [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
    const texts = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    return [`${name} ${version} (${license})`, ...texts.map((file) => readFileSync(join(folder, file)))].join("\n\n");
  });
}

export async function bundle() {
  rmSync(FOLDER, { recursive: true, force: true });
  const { output } = await build({
    input: "dist/krill.js",
    platform: "node",
    external(id, importer, resolved) {
      if (resolved || !importer || /^[.#]/.test(id)) return false;
      return isBuiltin(id) || (isOwn(importer) ? !JOINED.test(id) : OPTIONAL.test(id));
    },
    plugins: [originalUrls],
    output: { dir: FOLDER, chunkFileNames: "[name].js", comments: false, minify: false },
  });
  // A browser cannot import a package by its name, so the console is joined too.
  const page = await build({ input: "services/console/main.ts", output: { file: "dist/services/console/main.js" } });
  const modules = [...output, ...page.output].flatMap(({ moduleIds }) => moduleIds);
  writeFileSync(join(FOLDER, "LICENSES.txt"), licences(modules).join("\n\n"));
  writeFileSync("dist/krill.js", '#!/usr/bin/env node\nimport "./bundle/krill.js";\n');
}
