import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/** A loopback TCP proxy in front of a broker, whose connections can be broken. */
export async function startProxy(target: string) {
  const { protocol, port } = new URL(target);
  const links = new Set<{ client: Socket; broker: Socket }>();
  const server = createServer({ noDelay: true }, (client) => {
    const link = { client, broker: connect({ port: Number(port), host: "127.0.0.1", noDelay: true }) };
    links.add(link);
    client.pipe(link.broker).pipe(client);
    for (const socket of [client, link.broker]) {
      socket.on("error", () => {});
      socket.on("close", () => {
        links.delete(link);
        client.destroy();
        link.broker.destroy();
      });
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");

  return {
    url: `${protocol}//127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** First loses the broker's replies for a while: commands then take effect, and their senders never learn it. */
    async cut(deafMs: number, chosen: () => boolean) {
      const victims = [...links].filter(chosen);
      for (const { client, broker } of victims) broker.unpipe(client).resume();
      await sleep(deafMs);
      for (const { client } of victims) client.destroy();
    },
    close() {
      server.close();
      for (const { client } of links) client.destroy();
    },
  };
}

export type BrokerProxy = Awaited<ReturnType<typeof startProxy>>;
