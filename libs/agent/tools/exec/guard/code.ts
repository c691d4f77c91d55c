// Source text in another language is not parsed. Its string literals show the files and commands that it plainly names.

const LITERAL = /"((?:[^"\\\n]|\\.){0,4096})"|'((?:[^'\\\n]|\\.){0,4096})'|`([^`]{0,4096})`/g;
/** What comes before a literal that is compared, or is a value in JSON or a separator, and so is no file. */
const BEFORE_DATA =
  /([=!]=|":|\b(where|and|or) \w+ (=|like)|\b(route|get|post|r?split|join|replace|r?strip|(starts|ends)with)\()\s*$/i;
const STARTS_COMMANDS =
  /\b(system|popen|subprocess|child_process|shell_exec|passthru|exec|execute|qx)\b|`|\|\s*(getline|")|(^|[\d;/$])e\s/;
const COMMAND = /\b(?:system|popen|exec(?:Sync)?|shell_exec|run|call|check_output)\s*\(?\s*f?(["'])(.{1,4096}?)\1/gi;
/** Files that are named without quotes: by sed's r and w, a dot command of SQLite, curl's @ and awk's -v. */
const UNQUOTED = /(?:(?:^|[;{}\n\d$/gp])\s{0,20}[rRwW]\s+|^\.\w+\s+|^@|^\w+=)((?:\/|~\/|\.\.\/)[^\s;]+)/gm;

export function namedInCode(code: string): { paths: string[]; scripts: string[]; startsCommands: boolean } {
  const literals = [...code.matchAll(LITERAL)].flatMap(({ index, 0: literal }) => {
    const before = code.slice(Math.max(0, index - 60), index);
    // A slash alone is a separator, unless it is all that a function is given.
    const isSlash = /^.\/+.$/.test(literal) && !(/\w\($/.test(before) && code[index + literal.length] === ")");
    return BEFORE_DATA.test(before) || isSlash ? [] : literal.slice(1, -1).replace(/^[<>]+\s*/, "");
  });
  const unquoted = [...code.matchAll(UNQUOTED)].map(([, path = ""]) => path);
  const startsCommands = STARTS_COMMANDS.test(code);
  const scripts = startsCommands ? [...code.matchAll(COMMAND)].map(([, , script = ""]) => script) : [];
  return { paths: [...literals, ...unquoted], scripts, startsCommands };
}
