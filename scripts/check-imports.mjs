// Checks the layout's rules: a lib imports only its own layer and those before it, with no cycle; nothing imports a
// service; and the core stays away from Redis, NATS and the network.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, normalize, sep } from "node:path";

const LAYERS = ["libs/core", "libs/infra", "libs/agent", "libs/runtime", "libs/client", "services"];
const NETWORK = /^(ioredis|bullmq|nats|openai|undici|fastify|node:(net|tls|https?|http2|dgram|dns))(\/|$)/;
const IMPORT = /(?:\bfrom|\bimport)\s*\(?\s*"([^"]+)"/g;

/** The lib or service that a path is in. */
const partOf = (path) =>
  /^(libs\/client|libs\/[^/]+\/[^/]+|[^/]+\/[^/]+)/.exec(normalize(path).replaceAll(sep, "/"))?.[0];
const layerOf = (part) => LAYERS.findIndex((layer) => `${part}/`.startsWith(`${layer}/`));

const faults = [];
const uses = new Map();
for (const root of ["libs", "services"]) {
  for (const file of readdirSync(root, { recursive: true }).map((name) => join(root, name))) {
    if (!/\.[jt]s$/.test(file) || file.endsWith(".test.ts")) continue;
    const part = partOf(file);
    const layer = layerOf(part);
    if (layer < 0) faults.push(`${file} is in no layer. Put it under one of: ${LAYERS.join(", ")}.`);
    uses.set(part, uses.get(part) ?? new Set());
    for (const [, specifier] of readFileSync(file, "utf8").matchAll(IMPORT)) {
      if (specifier.startsWith("#")) {
        const lib = `libs/${specifier.slice(1)}`;
        uses.get(part).add(lib);
        if (layerOf(lib) > layer) faults.push(`${file} imports ${specifier}, which is in a later layer.`);
      }
      if (specifier.startsWith(".") && partOf(join(dirname(file), specifier)) !== part) {
        faults.push(
          `${file} reaches out of ${part} for ${specifier}. Put what is shared in a lib, and import it as #layer/name.`,
        );
      }
      if (layer === 0 && NETWORK.test(specifier))
        faults.push(`${file} imports ${specifier}, but the core uses no network.`);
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
