import { expect, it } from "vitest";
import { keystrokes } from "./keys.ts";

it.each([
  ["Down, ENTER", "\x1b[B\r"],
  ["ctrl-c,C-D,c-space", "\x03\x04\0"],
  ["alt-x,shift-a,Y,shift-tab", "\x1bxAY\x1b[Z"],
  ["f1,f12,pageup", "\x1bOP\x1b[24~\x1b[5~"],
  ["ctrl-left,s-delete", "\x1b[1;5D\x1b[3;2~"],
])("sends %s as a terminal does", (keys, sent) => {
  expect(keystrokes(keys, false)).toBe(sent);
});

it("follows the program's cursor mode, and refuses a word that is no key", () => {
  expect(keystrokes("up,home", true)).toBe("\x1bOA\x1bOH");
  expect(() => keystrokes("constructor", false)).toThrow("not a key");
});
