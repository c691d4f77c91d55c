import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

/** A TCP relay to a loopback port, with which a test cuts off one client and nobody else. */
export async function relayTo(port: number) {
  const sockets = new Set<Socket>();
  let open = true;
  const server = createServer((near) => {
    if (!open) return void near.destroy();
    const far = connect(port, "127.0.0.1");
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}));
    near.pipe(far).pipe(near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = () => {
    open = false;
    for (const socket of sockets) socket.destroy();
  };
  return {
    port: (server.address() as AddressInfo).port,
    cut,
    /** As after a failover behind one name: old connections hear nothing more, and new ones work. */
    silence() {
      for (const socket of sockets) socket.unpipe().resume();
    },
    mend() {
      open = true;
    },
    close() {
      cut();
      server.close();
    },
  };
}
