// Ports for servers that bind them a little later, or again after a restart. The system would offer one of those that
// it also gives to outgoing connections, from 32768 up, and any of them could take it meanwhile.
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";

const FIRST = 12_000;
const RANGES = 8;
const RANGE_SIZE = 2500;

/** Test files that run side by side each have a range of their own. */
const range = FIRST + (Number(process.env.VITEST_POOL_ID ?? 0) % RANGES) * RANGE_SIZE;
let next = randomInt(RANGE_SIZE);

export async function freePort(): Promise<number> {
  for (let tries = 0; tries < RANGE_SIZE; tries++) {
    const port = range + (next++ % RANGE_SIZE);
    const server = createServer().listen(port, "127.0.0.1");
    if (!(await once(server, "listening").catch(() => false))) continue;
    await once(server.close(), "close");
    return port;
  }
  throw new Error(`No port from ${range} to ${range + RANGE_SIZE - 1} is free.`);
}

export const freePorts = (count: number) => Promise.all(Array.from({ length: count }, freePort));
