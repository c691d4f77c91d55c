import { randomUUID } from "node:crypto";
import { checkFormat } from "#core/output";
import {
  CONTROL_VERBS,
  type ControlReply,
  type ControlRequest,
  type ControlVerb,
  holderOf,
  KrillError,
  sameHolder,
  sessionToken,
  sha256,
} from "#core/protocol";
import { isOwnKey } from "#core/routing";
import { isActive, isParked, isQueued, isSubTurn, type MailboxItem, needsAnswer, parseState } from "#core/turn";
import { readMissed } from "#infra/nats";
import { Lease } from "#infra/redis";
import { type MediaInfo, MediaStore } from "#infra/storage";
import type { SendOptions } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { reportUsage } from "#runtime/usage";
import { asSpeaker, authorize, type Caller, checkOwnChat, notYours, type Person, speakAs } from "./access.ts";
import { queueFull, seenId } from "./admission.ts";
import { forkSession } from "./fork.ts";
import { People, type PeopleRuntime } from "./people.ts";
import { parseFields } from "./read-json.ts";
import { requireRedis } from "./require-redis.ts";
import { ScheduleVerbs } from "./schedule-verbs.ts";
import type { SenderLimits } from "./sender-limits.ts";
import { contextOf, type FoundSession, forbidden, type SessionDirectory } from "./session-directory.ts";
import { reportSession } from "./session-report.ts";
import { spoken } from "./spoken.ts";

const MAX_MEDIA_CHUNK = 512 * 1024;

type Handlers = {
  [Verb in ControlVerb]: (request: ControlRequest<Verb>, caller: Caller) => Promise<ControlReply<Verb>>;
};

function missing(field: string): never {
  throw new KrillError("invalid_request", `${field}: is required`, { field });
}

/** Whether another's session exists is not told either. */
function isOwn(person: Person, key: string, session: FoundSession | undefined): boolean {
  if (!session) return isOwnKey(asSpeaker(person), key);
  return !session.isGuessed && sameHolder(session.origin.context, asSpeaker(person));
}

function hasTurn({ state, mailbox }: FoundSession): boolean {
  return state.turn !== undefined || mailbox.some((item) => item.kind === "message" && !isParked(item));
}

/** The control verbs, however they arrive. A channel or a person is kept to what is theirs. */
export class Control {
  readonly #people: People;
  readonly #schedules: ScheduleVerbs;

  constructor(
    private readonly runtime: PeopleRuntime & Pick<Runtime, "mailboxes">,
    readonly directory: SessionDirectory,
    readonly limits: SenderLimits,
  ) {
    this.#people = new People(runtime, directory);
    this.#schedules = new ScheduleVerbs(runtime, directory);
  }

  async handle(verb: string, fields: unknown, caller: Caller = {}): Promise<object> {
    if (!Object.hasOwn(CONTROL_VERBS, verb)) {
      throw new KrillError(
        "unknown_verb",
        `There is no verb "${verb}". Use one of: ${Object.keys(CONTROL_VERBS).join(", ")}.`,
      );
    }
    authorize(caller, verb);
    const request = parseFields(CONTROL_VERBS[verb as ControlVerb].request, fields, "invalid_request");
    requireRedis(this.runtime.redis);
    return this.#handlers[verb as ControlVerb](request as never, caller);
  }

  readonly #handlers: Handlers = {
    steer: async ({ session_key, content, message_id }, caller) => {
      const session = await this.find(session_key, caller);
      const { steering_queue_size } = this.runtime.settings.current.config.krill;
      this.#checkSize(content);
      if (caller.person) await this.limits.count("message", asSpeaker(caller.person));
      const id = message_id || `steer-${randomUUID()}`;
      const { origin } = session;
      const item: MailboxItem = { kind: "message", id, source: "steer", content, media: [], origin };
      const options = { id: seenId(origin.context, id), limit: steering_queue_size, parks: true };
      if ((await this.#post(session, item, options)) === "refused") {
        this.runtime.log.warn({ session: session_key }, "steering queue is full");
        throw queueFull(steering_queue_size);
      }
      return { message_id: id };
    },

    continue: async ({ session_key }, caller) => {
      const session = await this.find(session_key, caller);
      if (hasTurn(session))
        throw new KrillError("turn_active", "A turn is running, and takes the queued steering itself.");
      const started = session.mailbox.some(isQueued);
      if (started) await this.#post(session, { kind: "continue", origin: session.origin });
      return { started };
    },

    interrupt: async ({ session_key, hint = "" }, caller) => {
      const session = await this.find(session_key, caller);
      const interrupted = hasTurn(session);
      if (interrupted) await this.#post(session, { kind: "interrupt", hint });
      return { interrupted };
    },

    abort: async ({ session_key }, caller) => {
      const session = await this.find(session_key, caller);
      const { state, mailbox } = session;
      await this.#post(session, { kind: "abort" });
      return { stopped: state.turn !== undefined || mailbox.some(needsAnswer) || state.children.some(isActive) };
    },

    steering_mode: async ({ session_key, mode }, caller) => {
      const session = await this.find(session_key, caller);
      if (mode) await this.#post(session, { kind: "steering_mode", mode, origin: session.origin });
      const unread = session.mailbox.findLast((item) => item.kind === "steering_mode")?.mode;
      const { steering_mode } = this.runtime.settings.current.config.agents.defaults;
      return { mode: mode ?? unread ?? session.state.preferences.steeringMode ?? steering_mode };
    },

    session: async ({ session_key }, caller) => {
      const session = await this.find(session_key, caller, { history: true });
      const history = caller.person ? session.history.flatMap(spoken) : session.history;
      return reportSession({ ...session, history }, this.runtime.bus.maxBytes);
    },

    approve: async ({ session_key, approval_id: id, approved, reason = "" }, caller) => {
      const session = await this.find(session_key, caller);
      const actor = await this.#askerOf(id, session);
      const item: MailboxItem = { kind: "approval", id, approved, reason };
      const once = { id: randomUUID(), answers: id };
      const outcome = await this.runtime.mailboxes.deliver(actor, item, once);
      if (outcome === "delivered" || outcome === "duplicate") return {};
      throw new KrillError(
        "unknown_approval",
        `No call waits for approval "${id}". It was answered, timed out or stopped, or the id is wrong.`,
      );
    },

    tool_result: async ({ session_key, call_id: call, content, is_error, request }, caller) => {
      const { actor, state } = await this.find(session_key, caller);
      this.#checkSize(content);
      await checkFormat(request?.response_format);
      const item: MailboxItem = {
        kind: "tool_result",
        call,
        result: { for_llm: content, is_error },
        durationMs: 0,
        request,
      };
      // An approval and the agent's own tools are awaited by id too, and are not the caller's to answer.
      const isCallers = state.turn?.phase.kind === "tools" && state.turn.phase.stage.kind === "caller";
      const once = { id: randomUUID(), answers: call };
      const outcome = isCallers && (await this.runtime.mailboxes.deliver(actor, item, once));
      if (outcome === "delivered" || outcome === "duplicate") return {};
      const why = "It was answered, timed out or stopped, or the id is wrong.";
      throw new KrillError("unknown_call", `No turn waits for the result of "${call}". ${why}`);
    },

    fork: async (request, caller) => {
      const source = await this.find(request.session_key, caller);
      if (request.channel) this.#channelFor(request.channel, caller);
      return { session_key: await forkSession(this.runtime, this.directory, source, request) };
    },

    route: async (request, { channel, person }) => {
      if (person) checkOwnChat(request);
      const { channel: named = channel ?? missing("channel"), ...address } = person
        ? speakAs(person, request)
        : request;
      if (channel && !this.directory.mayReach(channel, named)) throw forbidden(channel, "chat");
      const context = contextOf(named, address);
      const route = person
        ? await this.directory.ownRoute(context, address.session_key)
        : (await this.directory.destination(context, address.session_key)).route;
      const { message_id } = address;
      const seenAt =
        message_id && (await this.runtime.store.seenAt(sessionToken(route.sessionKey), seenId(context, message_id)));
      return {
        session_key: route.sessionKey,
        agent_id: route.agentId,
        seen_ms_ago: seenAt ? Date.now() - seenAt : undefined,
      };
    },

    missed: async (request, { channel }) => {
      if (channel && channel !== request.channel) throw forbidden(channel, "chat");
      return readMissed(this.runtime.bus, request);
    },

    lease: async ({ name, holder, ttl_ms, channel: named }, { channel }) => {
      if (channel && named && channel !== named) throw forbidden(channel, "chat");
      const lease = new Lease(this.runtime.redis, `channel:${channel ?? named ?? ""}:${sha256(name)}`, holder);
      return { held: await lease.hold(ttl_ms) };
    },

    media: async ({ ref, offset = 0 }, caller) => {
      const store = new MediaStore(this.runtime.settings.current);
      const info = await this.findMedia(ref, caller);
      const length = Math.min(MAX_MEDIA_CHUNK, Math.floor(this.runtime.bus.maxBytes / 2));
      const bytes = await store.read(ref, { offset, length });
      const { filename = "", contentType = "", size = 0 } = info ?? {};
      const end = offset + bytes.length;
      return {
        filename,
        content_type: contentType,
        size,
        data: bytes.toString("base64"),
        next_offset: end < size ? end : undefined,
      };
    },

    sessions: async ({ limit, ...request }, caller) => {
      const { channel, sender_id } = caller.person ? speakAs(caller.person, request) : request;
      const visible = ({ origin }: FoundSession): boolean =>
        !caller.person || sameHolder(origin.context, asSpeaker(caller.person));
      const person = [this.#channelFor(channel, caller), sender_id ?? missing("sender_id")] as const;
      return { sessions: await this.#people.sessions(...person, { limit, visible }) };
    },

    transcript: async ({ session_key, ...page }, caller) => {
      const { sessionKey } = (await this.find(session_key, caller)).origin.route;
      return this.#people.transcript(sessionKey, page, caller.person ? spoken : (message) => [message]);
    },

    schedule: (request, caller) => this.#schedules.add(request, caller),
    schedules: (request, caller) => this.#schedules.list(request, caller),
    unschedule: (request, caller) => this.#schedules.remove(request, caller),

    usage: async (query, caller) => {
      const channel = caller.channel ? this.#channelFor(query.channel, caller) : query.channel;
      return reportUsage(this.runtime.redis, { ...query, channel });
    },

    erase: async ({ channel, sender_id, session_key = "" }, caller) => {
      if (sender_id)
        return { done: await this.#people.erase({ channel: this.#channelFor(channel, caller), sender_id }) };
      const { context, route } = (await this.find(session_key, caller)).origin;
      return { done: await this.#people.erase({ session: { key: route.sessionKey, context } }) };
    },
  };

  #checkSize(content: string): void {
    const { message_bytes } = this.runtime.settings.current.config.krill.limits;
    if (Buffer.byteLength(content) <= message_bytes) return;
    const remedy = "Send less, or raise krill.limits.message_bytes.";
    throw new KrillError("message_too_large", `content: is over ${message_bytes} bytes. ${remedy}`, {
      field: "content",
    });
  }

  #channelFor(named: string | undefined, { channel }: Caller): string {
    if (channel && !this.directory.mayReach(channel, named)) throw forbidden(channel, "person");
    return named ?? channel ?? missing("channel");
  }

  async findMedia(ref: string, { channel, person }: Caller): Promise<MediaInfo | undefined> {
    const info = await new MediaStore(this.runtime.settings.current).info(ref);
    if (info && person && info.holder !== holderOf(asSpeaker(person))) throw notYours("file");
    if (channel && !this.directory.mayReach(channel, info?.owner)) throw forbidden(channel, "file");
    return info;
  }

  async find(key: string, { channel, person }: Caller, options?: { history: boolean }): Promise<FoundSession> {
    const session = await this.directory.find(key, options);
    if (person && !isOwn(person, key, session)) throw notYours("session");
    if (!session)
      throw new KrillError(
        "unknown_session",
        `There is no session "${key}". Use the session_key of an outbound message.`,
      );
    if (channel && !this.directory.mayReach(channel, session.owner)) throw forbidden(channel);
    return session;
  }

  #post({ actor, owner }: FoundSession, item: MailboxItem, options: SendOptions = {}): Promise<string> {
    return this.runtime.mailboxes.deliver(actor, item, { id: randomUUID(), ...options, owner });
  }

  /** The id of a SubTurn's approval starts with the SubTurn's, which must be under this session. */
  async #askerOf(approvalId: string, session: FoundSession): Promise<string> {
    const [named = ""] = approvalId.split(".");
    if (!isSubTurn(named)) return session.actor;
    const root = parseState((await this.runtime.store.inspect(named))?.stateJson).origin?.route.sessionKey;
    return root && sessionToken(root) === session.actor ? named : session.actor;
  }
}
