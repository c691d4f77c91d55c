// Turns the model's Markdown into a platform's markup. Only the lexer's tokens become markup; all text is escaped.
import { Lexer, type MarkedToken, type Token } from "marked";

/** `code`, `block` and `link`'s address get text as it was written. The others get what is rendered already. */
export interface Dialect {
  escape(text: string): string;
  bold(inner: string): string;
  italic(inner: string): string;
  strike(inner: string): string;
  quote(inner: string): string;
  code(text: string): string;
  block(text: string, language: string): string;
  /** There is no label when the address stands for itself. */
  link(url: string, label?: string): string;
}

/** Other schemes do things: `tg://user` mentions a person. */
const LINKABLE = /^(https?:\/\/|mailto:)/i;

export const escapeAngles = (text: string): string =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export const quoteLines = (inner: string): string => inner.replace(/^/gm, "> ");

/** Keeps backticks from ending the code that they are in, where there is no way to escape them. */
export const breakFences = (text: string): string => text.replace(/`(?=`)/g, "`\u200b");

export function format(markdown: string, dialect: Dialect): string {
  const inline = (tokens: Token[]): string => tokens.map(render).join("");
  const blocks = (tokens: Token[], gap: string): string => tokens.map(render).filter(Boolean).join(gap);
  let isQuoting = false;

  function render(any: Token): string {
    const token = any as MarkedToken;
    switch (token.type) {
      case "space":
        return "";
      case "br":
        return "\n";
      case "hr":
        return "———";
      case "checkbox":
        return "";
      case "paragraph":
        return inline(token.tokens);
      case "heading":
      case "strong":
        return token.text ? dialect.bold(inline(token.tokens)) : "";
      case "em":
        return dialect.italic(inline(token.tokens));
      case "del":
        return dialect.strike(inline(token.tokens));
      case "codespan":
        return dialect.code(token.text);
      case "code":
        return token.text.trim() ? dialect.block(token.text, /^[\w+#-]{1,20}/.exec(token.lang ?? "")?.[0] ?? "") : "";
      case "table":
        return dialect.block(token.raw.trim(), "");
      case "blockquote": {
        // No platform nests quotes.
        if (isQuoting) return blocks(token.tokens, "\n");
        isQuoting = true;
        const inner = blocks(token.tokens, "\n");
        isQuoting = false;
        return inner && dialect.quote(inner);
      }
      case "list":
        return token.items
          .map(({ tokens, task, checked }, index) => {
            const bullet = token.ordered ? `${Number(token.start) + index}.` : "•";
            const body = tokens.map((part) =>
              part.type === "list" ? render(part).replace(/^(?=\s*(•|\d+\.) )/gm, "  ") : render(part),
            );
            return `${bullet} ${task ? (checked ? "☑ " : "☐ ") : ""}${body.filter(Boolean).join("\n")}`;
          })
          .join("\n");
      case "link":
      case "image": {
        const url = LINKABLE.test(token.href) && URL.parse(token.href)?.href;
        if (!url) return dialect.escape(token.raw);
        return dialect.link(url, token.text && token.text !== token.href ? dialect.escape(token.text) : undefined);
      }
      case "text":
        return token.tokens ? inline(token.tokens) : dialect.escape(token.text);
      case "escape":
        return dialect.escape(token.text);
      default:
        return dialect.escape(token.raw.replace(/\n+$/, ""));
    }
  }
  return blocks(Lexer.lex(markdown.toWellFormed()), "\n\n").trim();
}
