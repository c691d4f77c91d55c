import { execFile } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, it } from "vitest";

const run = promisify(execFile);
const root = fileURLToPath(new URL("../..", import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), "krill-package-"));
const app = join(scratch, "app");
let packed: string[];

/** Packs a copy, since `prepare` would rebuild the files that other tests are running. */
beforeAll(async () => {
  const copy = join(scratch, "copy");
  cpSync(root, copy, { recursive: true, filter: (path) => !["node_modules", ".git"].includes(basename(path)) });
  const { scripts: _, ...manifest } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  writeFileSync(join(copy, "package.json"), JSON.stringify(manifest));
  const { stdout } = await run("npm", ["pack", "--dry-run", "--json", "--offline"], { cwd: copy });
  packed = JSON.parse(stdout)[0].files.map(({ path }) => path);

  // An application with Krill's files but, of its dependencies, only those that the client may use.
  for (const path of packed) cpSync(join(copy, path), join(app, "node_modules/krill", path));
  mkdirSync(join(app, "node_modules/@types"));
  for (const name of ["nats", "zod", "@types/node"])
    symlinkSync(join(root, "node_modules", name), join(app, "node_modules", name));
  writeFileSync(join(app, "package.json"), '{ "type": "module" }');
});
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

describe("the package", () => {
  it("holds what a user needs, and no source, test or fixture", () => {
    const needed = [
      "LICENSE",
      "dist/krill.js",
      "dist/bundle/LICENSES.txt",
      "dist/libs/runtime/actors/lua/prelude.lua",
      "dist/services/console/index.html",
      "dist/services/console/main.js",
    ];
    const allowed =
      /^(dist\/.*\.(js|d\.ts|lua|html|css|svg|txt)|docs\/[^/]*|config\.\w+\.json|package\.json|README\.md|LICENSE)$/;

    expect(packed).toEqual(expect.arrayContaining(needed));
    expect(packed.filter((path) => !allowed.test(path) || /\.test\.|fixtures/.test(path))).toEqual([]);
  });

  it("imports only packages that remain when those for development are pruned", () => {
    const { packages } = JSON.parse(readFileSync(join(root, "package-lock.json"), "utf8"));
    const code = packed.filter((path) => path.endsWith(".js")).map((path) => readFileSync(join(root, path), "utf8"));
    const imports = code.join("\n").matchAll(/(?:^import .* from |\bimport\()"((?:@[\w-]+\/)?[\w-]+)["/]/gm);
    const names = [...new Set([...imports].map(([, name]) => name))];

    expect(names).toContain("openai");
    expect(names.filter((name) => packages[`node_modules/${name}`]?.dev)).toEqual([]);
  });

  it("gives a strict TypeScript program the client's types", async () => {
    cpSync(join(root, "examples/integrations/ask.ts"), join(app, "ask.ts"));
    const misuse =
      '// @ts-expect-error: chat_id is required\nawait (await connect({ channel: "a" })).ask({ content: "" });';
    writeFileSync(join(app, "misuse.ts"), `import { connect } from "krill";\n${misuse}`);
    const compilerOptions = { strict: true, module: "nodenext", types: ["node"], noEmit: true, skipLibCheck: true };
    writeFileSync(join(app, "tsconfig.json"), JSON.stringify({ compilerOptions }));

    const { stdout } = await run(process.execPath, [join(root, "node_modules/typescript/bin/tsc")], { cwd: app }).catch(
      (error) => error,
    );

    expect(stdout).toBe("");
  });

  it("loads the client without the server", async () => {
    const program = 'console.log(Object.keys(await import("krill")).join())';
    const { stdout } = await run(process.execPath, ["--input-type=module", "-e", program], { cwd: app });

    expect(stdout.trim()).toBe("KrillError,connect,tool");
  });
});
