import { type Child, h } from "./dom.ts";

/** Code blocks, inline code and bold. All else that a model writes is shown as it is. */
export function prose(text: string): Child[] {
  const inline = (part: string): Child[] =>
    part.split(/(`[^`\n]+`|\*\*[^*\n]+\*\*)/).map((piece, index) => {
      if (index % 2 === 0) return piece;
      return piece.startsWith("`") ? h("code", {}, piece.slice(1, -1)) : h("strong", {}, piece.slice(2, -2));
    });
  return text.split(/\n?^```[^\n]*\n?/m).map((part, index) => (index % 2 === 0 ? inline(part) : h("pre", {}, part)));
}
