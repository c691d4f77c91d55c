import { isObject } from "#core/protocol";

/** A JSON object that no schema has checked yet. */
export type Tree = Record<string, unknown>;

export function getPath(root: unknown, path: readonly string[]): unknown {
  return path.reduce((node, key) => (isObject(node) ? node[key] : undefined), root);
}

/** Creates missing parents. A parent of the wrong type is left for the schema to report. */
export function setPath(root: Tree, [key, ...rest]: readonly string[], value: unknown): void {
  if (key === undefined) return;
  if (rest.length === 0) root[key] = value;
  else {
    root[key] ??= {};
    const child = root[key];
    if (isObject(child)) setPath(child, rest, value);
  }
}

const ABSENT_SECRET = "[NOT_HERE]";

/** Keys whose values belong to someone else, for whom `null` may mean something. */
const OPAQUE = new Set(["extra_body", "config"]);

/** A copy without comments and without the ways in which PicoClaw writes "absent". */
export function prune(value: unknown): unknown {
  const present = (item: unknown): boolean => item !== null && item !== undefined && item !== ABSENT_SECRET;
  if (Array.isArray(value)) return value.filter(present).map(prune);
  if (!isObject(value)) return value;
  const entries = Object.entries(value).filter(([key, item]) => present(item) && !key.startsWith("_comment"));
  return Object.fromEntries(entries.map(([key, item]) => [key, OPAQUE.has(key) ? item : prune(item)]));
}

/** Without the empty entries that PicoClaw saves for everything it knows of. Undefined if nothing is left. */
export function withValues(value: unknown): unknown {
  if (Array.isArray(value)) return value.some(withValues) ? value : undefined;
  if (!isObject(value)) return /^(|null|~|\[?NOT_HERE\]?)$/.test(String(value ?? "")) ? undefined : value;
  const entries = Object.entries(value).flatMap(([key, item]) => (withValues(item) ? [[key, withValues(item)]] : []));
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}
