// Turns one HTML page into readable text. It is JavaScript so that a thread can load it from source and from a build.
import { parentPort, workerData } from "node:worker_threads";
import { Readability } from "@mozilla/readability";
import { parseHTML } from "linkedom";
import { htmlToText } from "../html-to-text.js";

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

const article = new Readability(parse()).parse();
const text = htmlToText(article?.content || parse().body.innerHTML, { markdown });
const title = article?.title && !text.includes(article.title) ? `${article.title}\n\n` : "";
parentPort.postMessage(`${title}${text}`.trim());
