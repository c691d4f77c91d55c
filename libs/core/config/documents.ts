import { readFile } from "node:fs/promises";
import jsonc from "jsonc-parser";
import { decodeText, errorCode, errorText, isObject, KrillError, keyPath } from "#core/protocol";
import { prune, type Tree } from "./tree.ts";

/** A parsed config file that can say where its keys are. */
export interface Document {
  value: Tree;
  warnings: string[];
  /** `file:line:column` of a key, or of the nearest parent that the file has. */
  locate(path: readonly PropertyKey[]): string;
}

function invalid(message: string, cause?: unknown): KrillError {
  return new KrillError("invalid_config", message, { cause });
}

function position(file: string, text: string, offset: number): string {
  const lines = text.slice(0, offset).split(/\r\n|\r|\n/);
  return `${file}:${lines.length}:${(lines.at(-1)?.length ?? 0) + 1}`;
}

/** The file's text, or nothing if there is no such file. */
export async function readText(file: string): Promise<string | undefined> {
  let bytes: Buffer;
  try {
    bytes = await readFile(file);
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw invalid(`${file} cannot be read (${errorText(error)}). Check that it is a file this user may read.`, error);
  }
  try {
    return decodeText(bytes, { fatal: true });
  } catch (error) {
    const text = decodeText(bytes);
    throw invalid(`${position(file, text, text.indexOf("\uFFFD"))}: this is not UTF-8. Save the file as UTF-8.`, error);
  }
}

/** Parses JSON with comments and trailing commas. */
export function parseJson(file: string, text: string): Document {
  const errors: jsonc.ParseError[] = [];
  const root = jsonc.parseTree(text, errors, { allowTrailingComma: true });
  if (!root && !text.trim()) throw invalid(`${file} is empty. Write {} in it to use the defaults.`);
  const [error] = errors;
  if (error) throw invalid(`${position(file, text, error.offset)}: ${describeSyntax(error, text)}`);
  if (root?.type !== "object") throw invalid(`${file}:1:1: the config must be a JSON object, in { }.`);

  return {
    value: jsonc.getNodeValue(root),
    warnings: repeatedKeys(root).map(
      (key) => `${position(file, text, key.offset)}: ${keyPath(jsonc.getNodePath(key))} is set twice; this one counts.`,
    ),
    locate(path) {
      for (let depth = path.length; depth > 0; depth--) {
        const node = jsonc.findNodeAtLocation(root, path.slice(0, depth) as jsonc.JSONPath);
        if (node) return position(file, text, (node.parent?.type === "property" ? node.parent : node).offset);
      }
      return file;
    },
  };
}

/** Never quotes the text, which may be a key. */
function describeSyntax({ error, offset }: jsonc.ParseError, text: string): string {
  const name = jsonc.printParseErrorCode(error);
  const fault = name.replace(/(?<=.)[A-Z]/g, " $&").toLowerCase();
  if (name === "InvalidEscapeCharacter") return `${fault}. Write each backslash in a string twice.`;
  if (/['‘’“”]/.test(text.charAt(offset))) return `${fault}. JSON strings take straight double quotes.`;
  return `${fault}. Correct the JSON at or just before this place.`;
}

function repeatedKeys(node: jsonc.Node): jsonc.Node[] {
  const children = node.children ?? [];
  const keys = node.type === "object" ? children.flatMap((property) => property.children?.[0] ?? []) : [];
  const repeats = keys.filter(
    (key, index) => !key.value.startsWith("_comment") && keys.findIndex(({ value }) => value === key.value) < index,
  );
  return [...repeats, ...children.flatMap(repeatedKeys)];
}

export async function parseYaml(file: string, text: string): Promise<Tree> {
  const { parseDocument } = await import("yaml");
  // Only `null` is resolved, so that a key made of digits stays the string that was written.
  const document = parseDocument(text.replace(/\r(?!\n)/g, "\n"), {
    schema: "failsafe",
    customTags: ["null"],
    prettyErrors: false,
  });
  const [error] = document.errors;
  if (error) throw invalid(`${position(file, text, error.pos[0])}: ${error.message}. Correct the YAML.`);
  const value = prune(document.toJS() ?? {});
  if (!isObject(value)) throw invalid(`${file}:1:1: expected a mapping with keys such as model_list.`);
  return value;
}
