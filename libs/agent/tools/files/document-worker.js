// Turns one document into text. It is JavaScript so that a thread can load it from source and from a build.
import { parentPort, workerData } from "node:worker_threads";

const MAX_CHARS = 8_000_000;

/** Each yields its document's parts in order. */
const readers = {
  async *pdf(bytes) {
    const { getDocumentProxy } = await import("unpdf");
    const pdf = await getDocumentProxy(bytes, { verbosity: 0, isEvalSupported: false });
    for (let number = 1; number <= pdf.numPages; number++) {
      const page = await pdf.getPage(number);
      const { items } = await page.getTextContent();
      const text = items.map(({ str = "", hasEOL }) => (hasEOL ? `${str}\n` : str)).join("");
      const fields = (await page.getAnnotations()).filter(({ fieldValue }) => fieldValue?.length > 0);
      const lines = [text.trim(), ...fields.map(({ fieldName, fieldValue }) => `${fieldName}: ${fieldValue}`)];
      const body = lines.join("\n").trim() || "[This page has no text. It may be a scan or a picture.]";
      yield `--- Page ${number} of ${pdf.numPages} ---\n${body}`;
      page.cleanup();
    }
  },

  async *docx(bytes) {
    const [{ default: mammoth }, { htmlToText }] = await Promise.all([import("mammoth"), import("../html-to-text.js")]);
    const convertImage = mammoth.images.imgElement(({ altText }) => ({ src: "", alt: `[${altText || "picture"}]` }));
    const { value } = await mammoth.convertToHtml({ buffer: Buffer.from(bytes) }, { convertImage });
    yield htmlToText(value, { markdown: false });
  },

  async *xlsx(bytes) {
    const { default: readSheets } = await import("read-excel-file/node");
    for (const { sheet, data } of await readSheets(Buffer.from(bytes), { trim: false })) {
      yield `--- Sheet ${JSON.stringify(sheet)} ---\n${data.map((row) => row.map(csvField).join(",")).join("\n")}`;
    }
  },
};

function csvField(value) {
  if (value instanceof Date) {
    // A time is stored as a fraction of a day, so it may fall just short of its second.
    return new Date(Math.round(value / 1000) * 1000).toISOString().replace(/^1899-12-3.T|(T00:00:00)?\.000Z$/g, "");
  }
  // A spreadsheet shows 15 digits; the rest is the noise of binary fractions.
  const text = String(typeof value === "number" && value % 1 ? Number(value.toPrecision(15)) : (value ?? ""));
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

let text = "";
for await (const part of readers[workerData.format](workerData.bytes)) {
  text += `${part}\n\n`;
  if (text.length <= MAX_CHARS) continue;
  text = `${text.slice(0, MAX_CHARS)}\n[TRUNCATED - only the first ${MAX_CHARS} characters of a document are read.]`;
  break;
}
parentPort.postMessage(text.trimEnd());
