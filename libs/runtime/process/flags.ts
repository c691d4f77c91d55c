import { parseArgs } from "node:util";
import { errorText, KrillError } from "#core/protocol";

/** Reads a service's flags, each a comma-separated list. */
export function listFlags<Name extends string>(...names: Name[]): Partial<Record<Name, string[]>> {
  try {
    const options = Object.fromEntries(names.map((name) => [name, { type: "string" as const }]));
    const { values } = parseArgs({ args: process.argv.slice(3), options });
    const lists = Object.entries(values).map(([name, list]) => [
      name,
      String(list)
        .toLowerCase()
        .split(/\s*,\s*/),
    ]);
    return Object.fromEntries(lists);
  } catch (error) {
    throw new KrillError("invalid_flag", `${errorText(error)}. See: krill ${process.argv[2]} --help`);
  }
}
