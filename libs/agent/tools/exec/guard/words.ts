// What a shell makes of a word, as far as that can be known before it runs.
import type { Word, WordPart } from "unbash";

/** Stands for a value that only running the command would tell. */
export const UNKNOWN = "\0";
/** The same, where it is a command's output. */
export const OUTPUT = "\x01";
/** Where an unquoted value falls into several arguments. */
const BREAK = "\x02";
const MOST_ALTERNATIVES = 64;

export type Variables = (name: string) => string;

export const isComputed = (text: string): boolean => text.includes(UNKNOWN) || text.includes(OUTPUT);

/** The arguments that a word becomes. */
export function fieldsOf(word: Word, variables: Variables): string[] {
  if (!word.parts) return [word.value];
  let texts = [""];
  for (const part of word.parts) {
    const endings =
      part.type === "BraceExpansion"
        ? part.text.slice(1, -1).replace(/["']/g, "").split(",")
        : [textOf(part, variables, false)];
    texts = texts
      .flatMap((start) => endings.slice(0, MOST_ALTERNATIVES).map((ending) => start + ending))
      .slice(0, MOST_ALTERNATIVES);
  }
  return texts.flatMap((text) => (text.includes(BREAK) ? text.split(BREAK).filter(Boolean) : text));
}

/** The one text that these parts make between double quotes. */
export function joined(parts: readonly WordPart[], variables: Variables): string {
  return parts.map((part) => textOf(part, variables, true)).join("");
}

function textOf(part: WordPart, variables: Variables, quoted: boolean): string {
  const variable = (name: string): string => (quoted ? variables(name) : variables(name).replace(/\s+/g, BREAK));
  switch (part.type) {
    case "DoubleQuoted":
    case "LocaleString":
      return joined(part.parts, variables);
    case "SimpleExpansion":
      return variable(part.text.slice(1));
    case "ParameterExpansion": {
      const { operation, parameter, prefix, index } = part;
      if (prefix || index) return UNKNOWN;
      if (!operation) return variable(parameter);
      const value = variable(parameter);
      if (operation.type === "Default")
        return value.startsWith("$") ? fieldsOf(operation.operand, variables).join(" ") : value;
      // A piece of a folder's name is most likely a folder above it.
      return /^(HOME|PWD)$/.test(parameter) && operation.operator.startsWith("%") ? `${value}/..` : UNKNOWN;
    }
    case "CommandExpansion":
      return /^(\$\(|`)pwd[)`]$/.test(part.text) ? variable("PWD") : OUTPUT;
    case "ProcessSubstitution":
      return OUTPUT;
    case "ArithmeticExpansion":
      return "0";
    default:
      return "value" in part ? part.value : part.text;
  }
}
