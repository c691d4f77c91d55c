import { styleText } from "node:util";
import type { ApprovalRequest, OutboundMessage, RuntimeEvent } from "#client";
import { cutCodePoints } from "#core/protocol";

/** Text from a model or a tool must not move the cursor or retitle the window. */
export function printable(text: string): string {
  return text.replace(/(?![\n\t])\p{Cc}/gu, "");
}

export function dim(text: string, stream: NodeJS.WriteStream): string {
  return stream.isTTY && stream.hasColors() ? styleText("dim", text) : text;
}

export async function showEvents(events: AsyncIterable<RuntimeEvent>, show: (line: string) => void): Promise<void> {
  for await (const event of events) {
    const line = describeEvent(event);
    if (line) show(line);
  }
}

/** One line for an event that a person wants to see, if it is one. */
function describeEvent({ kind, payload, correlation }: RuntimeEvent): string | undefined {
  const lines: Partial<Record<RuntimeEvent["kind"], () => string | undefined>> = {
    "agent.tool.exec_start": () => `→ ${payload.Tool} ${cutCodePoints(JSON.stringify(payload.Arguments), 120)}`,
    "agent.tool.exec_end": () => (payload.IsError ? `✗ ${payload.Tool} failed` : undefined),
    "agent.tool.exec_skipped": () => `- ${payload.Tool} skipped: ${payload.Reason}`,
    "agent.llm.retry": () => `↻ asking the model again (${payload.Reason})`,
    "agent.subturn.spawn": () => `+ ${payload.ChildID} started`,
    "agent.subturn.end": () => `+ ${payload.ChildID} ended: ${payload.Status}`,
  };
  const line = lines[kind]?.();
  return line && printable(`${correlation.parent_turn_id ? "    " : "  "}${line}`);
}

export const CUT_SHORT = "[The answer was cut short, by the model's output limit or a filter.]";

export function describeMessage(message: OutboundMessage): string {
  const files = (message.attachments ?? []).map(({ filename, ref }) => `[${filename}: ${ref}]`);
  const isCut = message.kind === "reply" && message.truncated;
  return printable([message.content, ...files, isCut && CUT_SHORT].filter(Boolean).join("\n"));
}

export function describeApproval(request: ApprovalRequest): string {
  return printable(`${request.content}\n  ${JSON.stringify(request.arguments)}`);
}
