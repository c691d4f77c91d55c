// What the bridge's scenarios need of a chat platform, and what its three stand-ins share.
import { once } from "node:events";
import { createServer, type Server } from "node:http";
import type { AddressInfo } from "node:net";
import { buffer } from "node:stream/consumers";

export interface Written {
  from: string;
  text: string;
  mention?: boolean;
  thread?: string;
  file?: { name: string; type: string; read(): Promise<string | Buffer> | string | Buffer };
}

export interface Shown {
  id: string;
  chat: string;
  /** As it was sent, with its markup. */
  text: string;
  thread?: string;
  buttons?: Record<string, string>;
  file?: string;
}

export const json = (body: unknown, status = 200, headers = {}) => Response.json(body, { status, headers });

export abstract class StandIn {
  abstract readonly name: string;
  /** Its `settings` in `channel_list`. */
  abstract readonly settings: object;
  /** The fields that PicoClaw makes the session key of a group from. */
  abstract readonly groupAddress: object;
  /** How many bridges are connected. */
  abstract readonly connections: number;
  readonly posts: Shown[] = [];
  /** What only the one who pressed a button was told. */
  readonly notices: string[] = [];
  /** The chats that were shown a busy sign. */
  readonly busy = new Set<string>();
  /** The chats whose next post is answered with 429. */
  readonly limited = new Set<string>();
  /** The chats that refuse every post. */
  readonly blocked = new Set<string>();
  protected readonly files = new Map<string, NonNullable<Written["file"]>>();
  protected server!: Server;
  protected url = "";
  #ids = 1000;

  abstract newChat(kind: "direct" | "group"): Promise<string> | string;
  abstract write(chat: string, message: Written): void;
  abstract press(post: Shown, label: string, from: string): void;
  protected abstract answer(request: Request, closed: AbortSignal): Promise<Response>;

  protected nextId() {
    return String(++this.#ids);
  }

  postsIn(chat: string) {
    return this.posts.filter((post) => post.chat === chat);
  }

  async open() {
    this.server = createServer(async (incoming, outgoing) => {
      const closed = new AbortController();
      outgoing.on("close", () => closed.abort());
      const body = await buffer(incoming).catch(() => Buffer.alloc(0));
      const init = { method: incoming.method, headers: incoming.headers as any, body: body.length ? body : undefined };
      const response = await this.answer(new Request(this.url + incoming.url, init), closed.signal);
      outgoing.writeHead(response.status, Object.fromEntries(response.headers));
      outgoing.end(Buffer.from(await response.arrayBuffer()));
    });
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    this.url = `http://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  async close() {
    this.server.close().closeAllConnections();
  }
}
