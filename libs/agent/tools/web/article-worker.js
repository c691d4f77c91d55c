// Turns one HTML page into readable text. It is JavaScript so that a thread can load it from source and from a build.
import { parentPort, workerData } from "node:worker_threads";
import { Readability } from "@mozilla/readability";
import { parseHTML } from "linkedom";
import Turndown from "turndown";

const { html, url, markdown } = workerData;

/** linkedom does not supply the `html` and `body` elements that a page may leave out. */
function parse() {
  const { document } = parseHTML(
    /<body/i.test(html) && /<html/i.test(html) ? html : `<html><body>${html}</body></html>`,
  );
  for (const node of document.querySelectorAll("script, style, noscript, template, svg")) node.remove();
  for (const link of document.querySelectorAll("a[href]")) {
    link.setAttribute("href", URL.parse(link.getAttribute("href"), url)?.href ?? "");
  }
  return document;
}

const converter = new Turndown({ headingStyle: "atx", codeBlockStyle: "fenced", bulletListMarker: "-" });
converter.addRule("cells", { filter: ["td", "th"], replacement: (text) => `${text.trim()} | ` });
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

const article = new Readability(parse()).parse();
const text = converter.turndown(article?.content || parse().body.innerHTML);
const title = article?.title && !text.includes(article.title) ? `${article.title}\n\n` : "";
parentPort.postMessage(`${title}${text}`.trim());
