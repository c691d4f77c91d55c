import { Lexer, type MarkedToken, type Token, type Tokens } from "marked";
import { type Child, h } from "./dom.ts";

const SAFE_LINK = /^(https?:\/\/|mailto:)/i;
const ENTITIES: Record<string, string> = { amp: "&", lt: "<", gt: ">", quot: '"', apos: "'", nbsp: "\u00a0" };
/** The lexer takes time that grows with the square of some texts' length. */
const LONGEST_LEXED = 50_000;

/** Markdown as elements. Only the lexer is used, so HTML stays text; an image becomes a link, and is not fetched. */
export function prose(text: string): Child {
  try {
    if (text.length <= LONGEST_LEXED) return h("div.prose", {}, render(Lexer.lex(text, { gfm: true, breaks: true })));
  } catch {
    // Nested too deeply for the stack.
  }
  return text;
}

const render = (tokens: Token[] = []): Child[] => (tokens as MarkedToken[]).map(element);

function element(token: MarkedToken): Child {
  switch (token.type) {
    case "space":
    case "def":
      return undefined;
    case "heading":
      // The page's own headings are the first two levels.
      return h(`h${Math.min(token.depth + 2, 6)}` as "h3", {}, render(token.tokens));
    case "paragraph":
      return h("p", {}, render(token.tokens));
    case "blockquote":
    case "strong":
    case "em":
    case "del":
      return h(token.type, {}, render(token.tokens));
    case "br":
    case "hr":
      return h(token.type);
    case "code":
      return h("pre", {}, token.text);
    case "codespan":
      return h("code", {}, token.text);
    case "list": {
      const items = token.items.map((item) => h("li", {}, render(item.tokens)));
      return token.ordered ? h("ol", { start: Number(token.start) }, items) : h("ul", {}, items);
    }
    case "checkbox":
      return token.checked ? "☑ " : "☐ ";
    case "table": {
      const rows = token.rows.map((cells) => row("td", cells));
      return h("div.scroll", {}, h("table", {}, h("thead", {}, row("th", token.header)), h("tbody", {}, rows)));
    }
    case "link":
      return link(token, render(token.tokens));
    case "image":
      return link(token, token.text || token.href);
    case "escape":
      return token.text;
    case "text":
      if (token.tokens) return render(token.tokens);
      return token.text.replace(/&(amp|lt|gt|quot|apos|nbsp);/g, (all, name) => ENTITIES[name] ?? all);
    default:
      return token.raw;
  }
}

function row(tag: "th" | "td", cells: Tokens.TableCell[]): HTMLElement {
  const elements = cells.map(({ align, tokens }) => h(`${tag}.${align ?? ""}`, {}, render(tokens)));
  return h("tr", {}, elements);
}

function link({ href, raw }: Tokens.Link | Tokens.Image, label: Child): Child {
  return SAFE_LINK.test(href) ? h("a", { href, title: href, target: "_blank", rel: "noreferrer" }, label) : raw;
}
