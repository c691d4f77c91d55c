import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import { errorCode, errorText, KrillError } from "#core/protocol";

const EXTENSION_API = "krill/extend";

/** Loads an operator's JavaScript or TypeScript module into this process, and returns its namespace. */
export async function importUserModule(path: string): Promise<unknown> {
  if (!existsSync(path)) {
    throw new KrillError("invalid_module", `The module ${path} does not exist. Correct its path in the config.`);
  }
  try {
    if (/\.[cm]?ts$/.test(path)) return await transpile(path);
    return await import(pathToFileURL(path).href).catch((error: unknown) => {
      const lacksKrill = errorCode(error) === "ERR_MODULE_NOT_FOUND" && errorText(error).includes("'krill'");
      return lacksKrill ? transpile(path) : Promise.reject(error);
    });
  } catch (cause) {
    const message = `The module ${path} failed to load: ${errorText(cause)}\nFix it, or take it out of the config.`;
    throw new KrillError("invalid_module", message, { cause });
  }
}

async function transpile(path: string): Promise<unknown> {
  const { createJiti } = await import("jiti");
  return createJiti(import.meta.url, { fsCache: false, interopDefault: false, alias: ownApi() }).import(path);
}

/** Lets a lone file beside the config import Krill's API, with no package installed around it. */
function ownApi(): Record<string, string> {
  try {
    return { [EXTENSION_API]: createRequire(import.meta.url).resolve(EXTENSION_API) };
  } catch {
    // Running from source, unbuilt. The module's own import will say what is missing.
    return {};
  }
}
