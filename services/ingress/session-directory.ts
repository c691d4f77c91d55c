import {
  type ChatAddress,
  type ChatMessage,
  InboundContext,
  KrillError,
  type Route,
  type SessionScope,
  sessionToken,
  sha256,
} from "#core/protocol";
import { isExplicitKey, route } from "#core/routing";
import {
  isTrusted,
  type MailboxItem,
  type Origin,
  originOf,
  parseHistory,
  parseMailbox,
  parseState,
  type SessionState,
} from "#core/turn";
import { isBucketFailure } from "#infra/storage";
import { decodeExtras } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";

/** Covers the time until an alias is in the archive's index, which remembers it for good. */
const ALIAS_CLAIM_SEC = 86_400;

/** A session as it stands, in Redis or else in its files. */
export interface FoundSession {
  actor: string;
  origin: Origin;
  owner?: string;
  state: SessionState;
  history: ChatMessage[];
  mailbox: MailboxItem[];
}

/** Where a message goes, and the channel that its session belongs to. */
export interface Destination {
  route: Route;
  owner: string;
  /** The sender named the session, so it may be somebody else's. */
  guest: boolean;
}

export function forbidden(channel: string, what = "session"): KrillError {
  const remedy = "The operator can allow it in krill.trusted_channels.";
  return new KrillError("forbidden", `That ${what} belongs to another channel than "${channel}". ${remedy}`);
}

export function contextOf(channel: string, fields: ChatAddress & Partial<InboundContext>): InboundContext {
  const filled = Object.entries(fields).filter(([, value]) => value);
  return InboundContext.parse({ ...Object.fromEntries(filled), channel });
}

/** Finds sessions by key, and keeps one channel out of another's. */
export class SessionDirectory {
  constructor(private readonly runtime: Pick<Runtime, "settings" | "log" | "redis" | "store" | "archives">) {}

  mayReach(channel: string, owner: string | undefined): boolean {
    return !owner || owner === channel || isTrusted(this.runtime.settings.current.config, channel);
  }

  async destination(context: InboundContext, sessionKey = ""): Promise<Destination> {
    const { channel } = context;
    const routed = route(this.runtime.settings.current.config, context, sessionKey);
    if (!sessionKey) return { route: routed, owner: channel, guest: false };

    const found = await this.find(sessionKey).catch((error: unknown) => {
      // An alias does not choose the session, and loading one checks again whose history it may take.
      if (isExplicitKey(sessionKey) || !isBucketFailure(error)) throw error;
      return undefined;
    });
    if (isExplicitKey(sessionKey)) {
      if (!this.mayReach(channel, found?.owner)) throw forbidden(channel);
      const key = found?.origin.route.sessionKey ?? (await this.#resolve(sessionKey));
      const aliases = routed.aliases.filter((alias) => alias !== key);
      return { route: { ...routed, sessionKey: key, aliases }, owner: found?.owner ?? channel, guest: true };
    }

    // Any other key is only an alias. Another channel's is left out: it would bring that channel's history in.
    const usable = this.mayReach(channel, found?.owner ?? (await this.#claimAlias(sessionKey, channel)));
    const aliases = routed.aliases.filter((alias) => usable || alias !== sessionKey);
    return { route: { ...routed, aliases }, owner: channel, guest: false };
  }

  async find(given: string, { history = false } = {}): Promise<FoundSession | undefined> {
    const key = await this.#resolve(given);
    const actor = sessionToken(key);
    const { store, log } = this.runtime;
    const held = await retryTransient(log, "read a session", () => store.inspect(actor, { history }));
    const state = parseState(held?.stateJson);
    const mailbox = parseMailbox(held?.mailbox ?? []).filter((item) => item !== undefined);
    if (held && state.origin) {
      const owner = held.owner || state.origin.context.channel;
      return { actor, origin: state.origin, owner, state, history: parseHistory(held.history), mailbox };
    }

    const queued = mailbox.map(originOf).find(Boolean);
    const filed = await this.#fromArchive(key, state).catch((error: unknown) => {
      // A session that waits to be loaded can still be stopped or sent to.
      if (history || !queued || !held?.owner || !isBucketFailure(error)) throw error;
      return undefined;
    });
    const origin = queued ?? filed?.origin;
    return (
      origin && {
        actor,
        origin,
        owner: held?.owner || filed?.owner,
        state: filed?.state ?? state,
        history: filed?.history ?? [],
        mailbox,
      }
    );
  }

  #resolve(key: string): Promise<string> {
    const { archives, settings } = this.runtime;
    return archives.resolve(settings.current.config, key);
  }

  async #fromArchive(
    key: string,
    blank: SessionState,
  ): Promise<Pick<FoundSession, "origin" | "owner" | "state" | "history"> | undefined> {
    const { archives, settings } = this.runtime;
    for (const { agentId, files } of archives.all(settings.current.config)) {
      const { exists, extras, scope, aliases, summary, messages } = await files.load(key);
      if (!exists) continue;
      const {
        origin = originFromScope(key, scope?.agent_id || agentId, scope, aliases),
        owner,
        preferences,
      } = decodeExtras(extras);
      return {
        origin,
        owner: owner ?? (scope?.channel || undefined),
        state: { ...blank, key, summary, preferences },
        history: messages,
      };
    }
    return undefined;
  }

  async #claimAlias(alias: string, channel: string): Promise<string> {
    const { redis, log } = this.runtime;
    const key = `krill:alias:${sha256(alias)}`;
    return (
      (await retryTransient(log, "claim an alias", () =>
        redis.set(key, channel, "EX", ALIAS_CLAIM_SEC, "NX", "GET"),
      )) ?? channel
    );
  }
}

/** PicoClaw's files name their chat only in the scope, in lower case. */
function originFromScope(
  sessionKey: string,
  agentId: string,
  stored: SessionScope | undefined,
  aliases: string[],
): Origin {
  const scope = stored ?? {
    version: 1,
    agent_id: agentId,
    channel: "cli",
    account: "default",
    dimensions: [],
    values: {},
  };
  const chat_id = scope.values.chat?.replace(/^[^:]*:/, "") ?? "direct";
  const routed = { agentId, sessionKey, matchedBy: "default", dimensions: scope.dimensions, scope, aliases };
  return { context: { channel: scope.channel || "cli", chat_id }, route: routed };
}
