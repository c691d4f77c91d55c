// Checks the layout's rules: services never import each other, libs import no service and form no cycle,
// and the pure libs stay away from Redis, NATS and the network.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, normalize, sep } from "node:path";

const PURE = ["protocol", "config", "routing", "context", "turn"].map((name) => `libs/${name}`);
const NETWORK = /^(ioredis|bullmq|nats|openai|undici|fastify|node:(net|tls|https?|http2|dgram|dns))(\/|$)/;
const IMPORT = /(?:\bfrom|\bimport)\s*\(?\s*"([^"]+)"/g;

const partOf = (path) => normalize(path).split(sep).slice(0, 2).join("/");

const faults = [];
const uses = new Map();
for (const root of ["libs", "services"]) {
  for (const file of readdirSync(root, { recursive: true }).map((name) => join(root, name))) {
    if (!/\.[jt]s$/.test(file) || file.endsWith(".test.ts")) continue;
    const part = partOf(file);
    uses.set(part, uses.get(part) ?? new Set());
    for (const [, specifier] of readFileSync(file, "utf8").matchAll(IMPORT)) {
      if (specifier.startsWith("#")) uses.get(part).add(`libs/${specifier.slice(1)}`);
      if (specifier.startsWith(".") && partOf(join(dirname(file), specifier)) !== part) {
        faults.push(
          `${file} reaches out of ${part} for ${specifier}. Put what is shared in a lib, and import it as #name.`,
        );
      }
      const impure =
        NETWORK.test(specifier) || (/^#(?!telemetry$)/.test(specifier) && !PURE.includes(`libs/${specifier.slice(1)}`));
      if (PURE.includes(part) && impure) faults.push(`${file} imports ${specifier}, but ${part} must stay pure.`);
    }
  }
}

const done = new Set();
function visit(part, trail) {
  if (trail.includes(part))
    faults.push(`These form a cycle: ${[...trail.slice(trail.indexOf(part)), part].join(" -> ")}`);
  else if (!done.has(part)) for (const next of uses.get(part) ?? []) visit(next, [...trail, part]);
  done.add(part);
}
for (const part of uses.keys()) visit(part, []);

for (const fault of faults) console.error(fault);
console.log(`Checked the imports of ${uses.size} libs and services: ${faults.length} faults.`);
process.exitCode = faults.length > 0 ? 1 : 0;
