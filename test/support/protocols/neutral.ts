// The view of a request that scripts and tests read, whichever protocol carried it: that of chat completions.
export interface WireMessage {
  role: string;
  content: any;
  tool_call_id?: string;
  tool_calls?: { id: string; type: string; function: { name: string; arguments: string } }[];
  /** The last line of a person's message, with its time and speaker. It is not in `content`. */
  readonly stamp?: string;
  [field: string]: any;
}

export interface NeutralRequest {
  model: string;
  messages: WireMessage[];
  tools?: { type: string; function: { name: string; description: string; parameters: any } }[];
  stream?: boolean;
  [field: string]: any;
}

export const textPart = (text: string) => ({ type: "text", text });
export const imagePart = (url: string) => ({ type: "image_url", image_url: { url } });

export function toolCall(id: string, name: string, args: object | string) {
  return {
    id,
    type: "function",
    function: { name, arguments: typeof args === "string" ? args : JSON.stringify(args) },
  };
}

export function toolDefinition(name: string, description: string, parameters: object) {
  return { type: "function", function: { name, description, parameters } };
}

/** A string, unless there is an image. */
export function contentOf(parts: any[]) {
  return parts.every(({ type }) => type === "text") ? parts.map(({ text }) => text).join("") : parts;
}

export function systemMessages(texts: string[]): WireMessage[] {
  return texts.length > 0 ? [{ role: "system", content: texts.join("\n\n") }] : [];
}

export function assistantMessage(texts: string[], calls: WireMessage["tool_calls"] = []): WireMessage {
  return { role: "assistant", content: texts.join("") || null, ...(calls.length > 0 && { tool_calls: calls }) };
}

/** Protocols with alternating roles join a run of user messages. Here each text starts one again. */
export function userMessages(parts: any[]): WireMessage[] {
  const groups: any[][] = [];
  for (const part of parts) {
    if (part.type === "text" || groups.length === 0) groups.push([]);
    groups.at(-1)?.push(part);
  }
  return groups.map((group) => ({ role: "user", content: contentOf(group) }));
}

const STAMP = /(?:^|\n)(\[\w{3} \d{4}-\d\d-\d\d \d\d:\d\d[^\n]*\])$/;

/** Moves the time and speaker from `content` to `stamp`, so that tests can compare what the person wrote. */
export function separateStamp(message: WireMessage): WireMessage {
  if (message.role !== "user") return message;
  let stamp: string | undefined;
  const strip = (text: string) =>
    text.replace(STAMP, (_match, line) => {
      stamp = line;
      return "";
    });
  const content = Array.isArray(message.content)
    ? message.content
        .map((part) => (part.type === "text" ? { ...part, text: strip(part.text) } : part))
        .filter((part) => part.text !== "")
    : strip(message.content ?? "");
  return stamp ? Object.defineProperty({ ...message, content }, "stamp", { value: stamp }) : message;
}
