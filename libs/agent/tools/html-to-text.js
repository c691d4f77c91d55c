// For the threads that read pages and Word files. It is JavaScript so that they can load it from source and from a build.
import Turndown from "turndown";

export function htmlToText(html, { markdown }) {
  const converter = new Turndown({ headingStyle: "atx", codeBlockStyle: "fenced", bulletListMarker: "-" });
  converter.addRule("cells", { filter: ["td", "th"], replacement: (text) => `${text.trim().replace(/\n+/g, " ")} | ` });
  converter.addRule("rows", { filter: "tr", replacement: (text) => `\n${text.replace(/ \| $/, "")}\n` });
  converter.addRule("images", { filter: "img", replacement: (_text, image) => image.getAttribute("alt") ?? "" });
  if (!markdown) {
    converter.escape = (text) => text;
    converter.addRule("inline", { filter: ["a", "b", "strong", "i", "em", "code"], replacement: (text) => text });
    converter.addRule("headings", {
      filter: ["h1", "h2", "h3", "h4", "h5", "h6"],
      replacement: (text) => `\n\n${text}\n\n`,
    });
  }
  return converter.turndown(html);
}
