// Tells text from binary data, and finds the encoding that a text was saved in.
import { isUtf8 } from "node:buffer";
import { KrillError } from "#core/protocol";

export interface Encoding {
  name: string;
  /** The length of the byte-order mark. */
  markBytes: number;
  /** Nothing but the bytes' statistics speak for it. */
  guessed?: boolean;
  decode(bytes: Buffer): string;
  encode(text: string): Buffer;
}

export const UTF8: Encoding = {
  name: "utf-8",
  markBytes: 0,
  decode: (bytes) => bytes.toString(),
  encode: (text) => Buffer.from(text),
};

const SAMPLE_BYTES = 8192;
const MARKS = {
  "utf-8": "efbbbf",
  "utf-32le": "fffe0000",
  "utf-32be": "0000feff",
  "utf-16le": "fffe",
  "utf-16be": "feff",
};

/** Undefined for binary data. A byte-order mark overrules `declared`, as it does in a browser. */
export async function encodingOf(bytes: Buffer, declared?: string): Promise<Encoding | undefined> {
  const marked = Object.entries(MARKS).find(([, mark]) => bytes.toString("hex", 0, 4).startsWith(mark));
  if (marked) return { ...(await named(marked[0])), markBytes: marked[1].length / 2 };
  if (declared) return named(declared);

  const sample = bytes.subarray(0, SAMPLE_BYTES);
  const wide = unmarkedUtf16(sample);
  if (wide) return named(wide);
  const controls = sample.filter(isControl).length;
  if (isUtf8(bytes)) return controls > Math.max(2, sample.length / 10) ? undefined : UTF8;
  if (controls > sample.length / 100) return undefined;

  const words = wordsBeyondAscii(bytes);
  return isDamagedUtf8(words) ? UTF8 : { ...(await named(await guess(words))), guessed: true };
}

/** Without its byte-order mark. */
export function textOf(bytes: Buffer, encoding: Encoding): string {
  return encoding.decode(bytes.subarray(encoding.markBytes));
}

async function named(label: string): Promise<Encoding> {
  // What calls itself Latin-1 or ASCII is nearly always Windows' superset, which has € and curly quotes.
  const name = label.toLowerCase().replace(/^(iso-?8859-1|latin-?1|(us-)?ascii)$/, "windows-1252");
  if (/^utf-?8$/.test(name)) return UTF8;
  const { default: iconv } = await import("iconv-lite");
  if (!iconv.encodingExists(name)) {
    throw new KrillError("unknown_encoding", `"${label}" is not an encoding. Use one such as windows-1252 or gbk`);
  }
  return {
    name,
    markBytes: 0,
    decode: (bytes) => iconv.decode(bytes, name, { stripBOM: false }),
    encode: (text) => iconv.encode(text, name, { addBOM: false }),
  };
}

/** Not counting those that text holds: white space, a terminal's bell, backspace and escape, and DOS's end of file. */
function isControl(byte: number): boolean {
  return byte < 7 || (byte > 13 && byte < 26) || (byte > 27 && byte < 31);
}

/** It shows in the zero halves of its ASCII characters, which are all on one side. */
function unmarkedUtf16(sample: Buffer): string | undefined {
  if (sample.length < 4 || sample.length % 2 > 0 || !sample.includes(0)) return undefined;
  const fits = (read: (at: number) => number): boolean => {
    const units = Array.from({ length: sample.length / 2 }, (_, index) => read(2 * index));
    const share = units.filter((unit) => unit < 128).length / units.length;
    return !units.some(isControl) && share > (units.includes(10) ? 0.05 : 0.75);
  };
  if (fits((at) => sample.readUInt16LE(at))) return "utf-16le";
  return fits((at) => sample.readUInt16BE(at)) ? "utf-16be" : undefined;
}

/** The part of a text that says something of its encoding, wherever in the text it is. */
function wordsBeyondAscii(bytes: Buffer): Buffer {
  const text = bytes.toString("latin1");
  let words = "";
  for (const { index, 0: found } of text.matchAll(/[\x80-\xff][@-\xff]{0,200}/g)) {
    words += `${/[a-z]*$/i.exec(text.slice(Math.max(0, index - 12), index))?.[0]}${found} `;
    if (words.length > SAMPLE_BYTES) break;
  }
  return Buffer.from(words, "latin1");
}

/** A log with a stray byte in it is still UTF-8. */
function isDamagedUtf8(words: Buffer): boolean {
  const text = words.toString();
  const count = (pattern: RegExp): number => text.match(pattern)?.length ?? 0;
  return count(/[\x80-\ufffc]/g) >= 2 * count(/\ufffd/g);
}

async function guess(words: Buffer): Promise<string> {
  const [{ analyse }, { default: iconv }] = await Promise.all([import("chardet"), import("iconv-lite")]);
  // chardet has no opinion on a few words, but does on the same words many times over.
  const candidates = analyse(Buffer.alloc(words.length * Math.ceil(1024 / words.length), words)).map(({ name }) =>
    name.toLowerCase(),
  );
  const names = [
    "windows-1252",
    ...candidates,
    "windows-1250",
    "windows-1251",
    "macintosh",
    "cp850",
    "cp866",
    "windows-1254",
  ].filter((name) => iconv.encodingExists(name) && !name.startsWith("utf"));
  const faults = names.map((name) => iconv.decode(words, name).match(MISREAD)?.length ?? 0);
  return names[faults.indexOf(Math.min(...faults))] ?? "windows-1252";
}

/** What text looks like in the wrong encoding. */
const MISREAD = new RegExp(
  [
    /[\ufffd\p{Cc}\p{Co}\uff61-\uff9f\u2500-\u259f]/u,
    /[À-ɏ](?=[À-ɏ]{2})|(?<=\p{Ll})(?![A-Z])\p{Lu}|(?<=[À-ɏ])(?<=\p{Lu})[À-ɏ](?<=\p{Ll})(?=\p{Lu})/u,
    /(?<=[\p{L}¡-¿])[¡-¬®-³¶¸-¿×÷ˆ˜†‡‰‹›‚„ƒ•](?=[\p{L}¡-¿])|[¤¦¨¬¯¸ˆ˜ƒ]|(?<=[a-z])[¹³¿¥‚„]/u,
    // Turkish and Hungarian as Windows-1252 shows them: no language has these letters together.
    /[ýþð](?=.{0,200}[çü])|(?<=[çü].{0,200})[ýþð]|[õû](?=.{0,200}ö)(?=.{0,200}[áíó])/u,
    /(?<=[a-z])(?=\p{L})\P{Script=Latin}(?=[a-z ])/u,
  ]
    .map(({ source }) => source)
    .join("|"),
  "gu",
);
