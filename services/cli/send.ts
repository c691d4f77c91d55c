import { type ChatOptions, openChat } from "./chat.ts";
import { describeApproval, describeMessage, dim, showEvents } from "./terminal.ts";

/** Prints the answer on stdout and what happens on the way on stderr. An `error` exits with 1. */
export async function send(content: string, { json, ...options }: ChatOptions & { json?: boolean }): Promise<void> {
  const { client, address, sessionKey } = await openChat(options);
  // A NATS user that may not read events still gets its answer.
  if (!json)
    showEvents(client.events({ sessionKey }), (line) => console.error(dim(line, process.stderr))).catch(() => {});

  for await (const item of client.stream({ ...address, content, stream: false })) {
    if (item.kind === "delta") continue;
    if (item.kind === "error") process.exitCode = 1;
    if (json) console.log(JSON.stringify(item));
    else if (item.kind === "error") console.error(`krill: ${describeMessage(item)} [${item.code}]`);
    else if (item.kind === "approval")
      console.error(
        `${describeApproval(item)}\nWaiting for approval ${item.approval_id} in session ${item.session_key}.`,
      );
    else if (describeMessage(item)) console.log(describeMessage(item));
  }
  await client.close();
}
