// A Telegram bot for text chats, with buttons for approvals. It can be restarted at any moment without losing a message.
//   TELEGRAM_TOKEN=123:abc TELEGRAM_USERS=1111,2222 npx jiti examples/integrations/telegram.ts
import { setTimeout as sleep } from "node:timers/promises";
import { type Address, connect, KrillError, type OutboundMessage } from "krill";

const { TELEGRAM_TOKEN, TELEGRAM_USERS, TELEGRAM_API = "https://api.telegram.org" } = process.env;
if (!TELEGRAM_TOKEN || !TELEGRAM_USERS) {
  throw new Error("Set TELEGRAM_TOKEN, and TELEGRAM_USERS to the ids of the people who may use the agent.");
}
// Anybody can write to a bot, and the agent has tools.
const allowed = new Set(TELEGRAM_USERS.split(",").map(Number));

interface Chat {
  id: number;
  type: string;
}

interface Update {
  update_id: number;
  message?: { message_id: number; chat: Chat; from?: { id: number }; text?: string };
  callback_query?: { id: string; from: { id: number }; message?: { chat: Chat }; data?: string };
}

/** Telegram will never accept this request, as when the user has blocked the bot. */
class Refused extends Error {}

async function telegram<Result>(method: string, parameters: object): Promise<Result> {
  const response = await fetch(`${TELEGRAM_API}/bot${TELEGRAM_TOKEN}/${method}`, {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(parameters),
    signal: AbortSignal.timeout(60_000),
  });
  const { ok, result, description } = (await response.json()) as { ok: boolean; result: Result; description?: string };
  if (ok) return result;
  throw new ([400, 403].includes(response.status) ? Refused : Error)(`${method}: ${description}`);
}

function unlessRefused(error: unknown): void {
  if (!(error instanceof Refused)) throw error;
  console.error(error.message);
}

function addressOf(chat: Chat, sender: number): Address {
  return { chat_id: chat.id, sender_id: sender, chat_type: chat.type === "private" ? "direct" : "group" };
}

async function show(message: OutboundMessage): Promise<void> {
  const asks = message.kind === "approval";
  const text = asks ? `${message.content}\n${JSON.stringify(message.arguments)}` : message.content;
  const buttons =
    asks && ["Approve", "Deny"].map((text) => ({ text, callback_data: `${text} ${message.approval_id}` }));
  // Telegram takes 4096 UTF-16 units at a time.
  const pieces = text.match(/.{1,2048}/gsu) ?? [];
  for (const [index, piece] of pieces.entries()) {
    const reply_markup = buttons && index === pieces.length - 1 ? { inline_keyboard: [buttons] } : undefined;
    await telegram("sendMessage", { chat_id: message.chat_id, text: piece, reply_markup });
  }
}

async function take({ message, callback_query: press }: Update): Promise<void> {
  if (message?.text && message.from && allowed.has(message.from.id)) {
    // With Telegram's own id, an update that comes again after a restart does nothing.
    await krill.send({
      ...addressOf(message.chat, message.from.id),
      message_id: message.message_id,
      content: message.text,
    });
  }
  if (press?.message && allowed.has(press.from.id)) {
    const [choice, approval_id = ""] = press.data?.split(" ") ?? [];
    const session_key = await krill.sessionKey(addressOf(press.message.chat, press.from.id));
    const text = await krill.approve({ session_key, approval_id }, choice === "Approve").then(
      () => "Done.",
      (error) =>
        error instanceof KrillError && !error.retryable ? "That is no longer waiting." : Promise.reject(error),
    );
    await telegram("answerCallbackQuery", { callback_query_id: press.id, text });
  }
}

const krill = await connect({ channel: "telegram" });
await krill.subscribe((message) => show(message).catch(unlessRefused));

for (let offset = 0; ; ) {
  try {
    for (const update of await telegram<Update[]>("getUpdates", { offset, timeout: 30 })) {
      await take(update).catch(unlessRefused);
      offset = update.update_id + 1; // Telegram forgets an update only now that NATS has it.
    }
  } catch (error) {
    console.error(String(error));
    await sleep(2000);
  }
}
