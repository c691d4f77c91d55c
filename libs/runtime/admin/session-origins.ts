import { type Origin, originOf, parseMailbox, parseState } from "#core/turn";
import type { SessionListing } from "#infra/storage";
import { archivedOrigin } from "#runtime/actors";
import type { Sessions } from "./sessions.ts";

export interface LastSeen {
  key: string;
  origin: Origin;
  usedMs: number;
}

/** Who last spoke in each session of both tiers. One may come twice. `wanted` spares opening those that cannot match. */
export async function* lastSeen(
  sessions: Sessions,
  wanted: (listing: SessionListing) => boolean = () => true,
): AsyncGenerator<LastSeen> {
  const store = sessions.held?.store;
  // Redis first: a session leaves it only for the archive.
  for await (const { actor, stateJson, activeMs } of store?.sessions() ?? []) {
    // A worker may take the first message meanwhile, so the state is read again, together with the mailbox.
    const waiting = async (): Promise<Origin | undefined> => {
      const held = await store?.inspect(actor);
      const queued = parseMailbox(held?.mailbox ?? []).map((item) => item && originOf(item));
      return parseState(held?.stateJson).origin ?? queued.find(Boolean);
    };
    const origin = parseState(stateJson).origin ?? (await waiting());
    if (origin) yield { key: origin.route.sessionKey, origin, usedMs: activeMs };
  }
  for (const { agentId, files } of sessions.folders) {
    for (const entry of await files.list()) {
      const listing = await entry.describe();
      if (!listing || !wanted(listing)) continue;
      const { key } = listing;
      yield { key, origin: archivedOrigin(key, agentId, await files.load(key)), usedMs: entry.modifiedMs };
    }
  }
}
