import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

/** A stand-in, on loopback, for the three methods of Telegram's Bot API that the example calls. */
export async function startBotApi(token: string) {
  const updates: object[] = [];
  const sent: any[] = [];
  const methods = {
    async getUpdates({ offset }) {
      if (updates.length <= offset) await sleep(30);
      return updates.map((update, update_id) => ({ update_id, ...update })).slice(offset);
    },
    sendMessage: (message) => message.text.length > 0 && message.text.length <= 4096 && sent.push(message),
    answerCallbackQuery: () => true,
  };
  const server = createServer(async (request, response) => {
    const method = methods[request.url?.replace(`/bot${token}/`, "") ?? ""];
    const result = await json(request).then(method, () => undefined);
    const ok = Boolean(method && result);
    response.writeHead(ok ? 200 : 400).end(JSON.stringify({ ok, result, description: "Bad Request" }));
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, updates, sent };
}
