import { KrillError } from "#core/protocol";

const PLAIN: Record<string, string> = {
  ...{ enter: "\r", return: "\r", tab: "\t", btab: "\x1b[Z", escape: "\x1b", esc: "\x1b" },
  ...{ space: " ", backspace: "\x7f" },
};
/** These end in a letter. */
const LETTERED: Record<string, string> = {
  ...{ up: "A", down: "B", right: "C", left: "D", home: "H", end: "F" },
  ...{ f1: "P", f2: "Q", f3: "R", f4: "S" },
};
/** These are a number and a tilde. */
const NUMBERED: Record<string, number> = {
  ...{ insert: 2, delete: 3, pageup: 5, pagedown: 6 },
  ...{ f5: 15, f6: 17, f7: 18, f8: 19, f9: 20, f10: 21, f11: 23, f12: 24 },
};

/** What an xterm sends for a comma-separated list of keys. A program may ask for `applicationCursor` mode. */
export function keystrokes(keys: string, applicationCursor: boolean): string {
  const names = keys.split(",").flatMap((key) => key.trim() || []);
  return names.map((key) => keystroke(key, applicationCursor)).join("");
}

function keystroke(key: string, applicationCursor: boolean): string {
  const [, prefixes = "", base = ""] = /^((?:(?:ctrl|c|alt|m|shift|s)[-+])*)(.+)$/is.exec(key) ?? [];
  const [shift, alt, ctrl] = [/\bs/i, /\b[am]/i, /\bc/i].map((prefix) => prefix.test(prefixes));
  const name = base.toLowerCase();
  const modifier = 1 + Number(shift) + 2 * Number(alt) + 4 * Number(ctrl);
  if (Object.hasOwn(NUMBERED, name)) return `\x1b[${NUMBERED[name]}${modifier > 1 ? `;${modifier}` : ""}~`;
  if (Object.hasOwn(LETTERED, name)) {
    const lead = modifier > 1 ? `[1;${modifier}` : applicationCursor || name.startsWith("f") ? "O" : "[";
    return `\x1b${lead}${LETTERED[name]}`;
  }

  let text = Object.hasOwn(PLAIN, name) ? PLAIN[shift && name === "tab" ? "btab" : name] : undefined;
  if ([...base].length === 1) text = shift ? base.toUpperCase() : prefixes ? name : base;
  if (text === undefined) {
    throw new KrillError(
      "unknown_key",
      `"${key}" is not a key. Use names such as enter, up, f5 or ctrl-c, and "write" for text`,
    );
  }
  if (ctrl && /^[ @-~]$/.test(text)) text = String.fromCharCode(text.charCodeAt(0) & 0x1f);
  return alt ? `\x1b${text}` : text;
}
