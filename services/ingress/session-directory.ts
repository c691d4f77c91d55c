import { isPublic } from "#core/config";
import {
  type ChatAddress,
  type ChatMessage,
  InboundContext,
  KrillError,
  type Route,
  sameHolder,
  sessionToken,
  sha256,
} from "#core/protocol";
import { isExplicitKey, isOwnKey, privateKey, privateRoute, route } from "#core/routing";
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
import { archivedOrigin, decodeExtras } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { retryTransient } from "#runtime/retry";
import { notYours } from "./access.ts";

/** Covers the time until an alias is in the archive's index, which remembers it for good. */
const ALIAS_CLAIM_SEC = 86_400;

/** A session as it stands, in Redis or else in its files. */
export interface FoundSession {
  actor: string;
  origin: Origin;
  /** PicoClaw wrote it, so the origin is made up from its scope. */
  isGuessed?: boolean;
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
    if (isPublic(this.runtime.settings.current.config)) {
      return { route: await this.ownRoute(context, sessionKey), owner: channel, guest: false };
    }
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

  /** The session that is the speaker's own, as under `public`. A `named` one must be theirs, or becomes theirs. */
  async ownRoute(context: InboundContext, named = ""): Promise<Route> {
    const own = privateRoute(this.runtime.settings.current.config, context);
    if (!isExplicitKey(named) || named === own.sessionKey) {
      return { ...own, sessionKey: await this.#inherited(context, own.sessionKey) };
    }
    const found = await this.find(named);
    if (found && !sameHolder(found.origin.context, context)) throw notYours("session");
    // A new name is not taken as it is, since it may be the key that somebody else has yet to use.
    const fresh = isOwnKey(context, named) ? named : privateKey(context, named);
    return { ...own, sessionKey: found?.origin.route.sessionKey ?? fresh };
  }

  /** A session from before `public` carries on under its old key, for the one who was last seen in it. */
  async #inherited(context: InboundContext, ownKey: string): Promise<string> {
    const { settings, store, log } = this.runtime;
    const { config } = settings.current;
    const { sessionKey, scope } = route(config, context);
    if (!scope.values.chat && !scope.values.sender) return ownKey; // Everybody has spoken in that one.
    if (await retryTransient(log, "read a session", () => store.overview(ownKey))) return ownKey;
    const old = await this.find(sessionKey);
    const isHeir = old && (old.isGuessed || privateRoute(config, old.origin.context).sessionKey === ownKey);
    return isHeir ? sessionKey : ownKey;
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
        isGuessed: !queued && filed?.isGuessed,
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
  ): Promise<Pick<FoundSession, "origin" | "isGuessed" | "owner" | "state" | "history"> | undefined> {
    const { archives, settings } = this.runtime;
    for (const { agentId, files } of archives.all(settings.current.config)) {
      const stored = await files.load(key);
      if (!stored.exists) continue;
      const { origin, owner, preferences } = decodeExtras(stored.extras);
      return {
        origin: archivedOrigin(key, agentId, stored),
        isGuessed: origin === undefined,
        owner: owner ?? (stored.scope?.channel || undefined),
        state: { ...blank, key, summary: stored.summary, preferences },
        history: stored.messages,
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
