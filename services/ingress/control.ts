import { randomUUID } from "node:crypto";
import {
  CONTROL_VERBS,
  type ControlReply,
  type ControlRequest,
  type ControlVerb,
  KrillError,
  sessionToken,
} from "#core/protocol";
import { isActive, isParked, isQueued, isSubTurn, type MailboxItem, needsAnswer, parseState } from "#core/turn";
import { readMissed } from "#infra/nats";
import { MediaStore } from "#infra/storage";
import type { SendOptions } from "#runtime/actors";
import type { Runtime } from "#runtime/process";
import { queueFull, seenId } from "./admission.ts";
import { parseFields } from "./read-json.ts";
import { contextOf, type FoundSession, forbidden, type SessionDirectory } from "./session-directory.ts";
import { reportSession } from "./session-report.ts";

const MAX_MEDIA_CHUNK = 512 * 1024;

type Handlers = {
  [Verb in ControlVerb]: (request: ControlRequest<Verb>, channel?: string) => Promise<ControlReply<Verb>>;
};

function hasTurn({ state, mailbox }: FoundSession): boolean {
  return state.turn !== undefined || mailbox.some((item) => item.kind === "message" && !isParked(item));
}

/** The control verbs, however they arrive. A `channel` confines the caller to what that channel owns. */
export class Control {
  constructor(
    private readonly runtime: Pick<Runtime, "settings" | "log" | "redis" | "bus" | "store" | "mailboxes">,
    private readonly directory: SessionDirectory,
  ) {}

  async handle(verb: string, fields: unknown, channel?: string): Promise<object> {
    if (!Object.hasOwn(CONTROL_VERBS, verb)) {
      throw new KrillError(
        "unknown_verb",
        `There is no verb "${verb}". Use one of: ${Object.keys(CONTROL_VERBS).join(", ")}.`,
      );
    }
    const request = parseFields(CONTROL_VERBS[verb as ControlVerb].request, fields, "invalid_request");
    if (this.runtime.redis.status !== "ready") {
      throw new KrillError("unavailable", "Redis is out of reach. Try again shortly.", { retryable: true });
    }
    return this.#handlers[verb as ControlVerb](request as never, channel);
  }

  readonly #handlers: Handlers = {
    steer: async ({ session_key, content, message_id }, channel) => {
      const session = await this.#find(session_key, channel);
      const { steering_queue_size, limits } = this.runtime.settings.current.config.krill;
      if (Buffer.byteLength(content) > limits.message_bytes) {
        throw new KrillError(
          "message_too_large",
          `content: is over ${limits.message_bytes} bytes. Send less, or raise krill.limits.message_bytes.`,
        );
      }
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

    continue: async ({ session_key }, channel) => {
      const session = await this.#find(session_key, channel);
      if (hasTurn(session))
        throw new KrillError("turn_active", "A turn is running, and takes the queued steering itself.");
      const started = session.mailbox.some(isQueued);
      if (started) await this.#post(session, { kind: "continue", origin: session.origin });
      return { started };
    },

    interrupt: async ({ session_key, hint = "" }, channel) => {
      const session = await this.#find(session_key, channel);
      const interrupted = hasTurn(session);
      if (interrupted) await this.#post(session, { kind: "interrupt", hint });
      return { interrupted };
    },

    abort: async ({ session_key }, channel) => {
      const session = await this.#find(session_key, channel);
      const { state, mailbox } = session;
      await this.#post(session, { kind: "abort" });
      return { stopped: state.turn !== undefined || mailbox.some(needsAnswer) || state.children.some(isActive) };
    },

    steering_mode: async ({ session_key, mode }, channel) => {
      const session = await this.#find(session_key, channel);
      if (mode) await this.#post(session, { kind: "steering_mode", mode, origin: session.origin });
      const unread = session.mailbox.findLast((item) => item.kind === "steering_mode")?.mode;
      const { steering_mode } = this.runtime.settings.current.config.agents.defaults;
      return { mode: mode ?? unread ?? session.state.preferences.steeringMode ?? steering_mode };
    },

    session: async ({ session_key }, channel) =>
      reportSession(await this.#find(session_key, channel, { history: true }), this.runtime.bus.maxBytes),

    approve: async ({ session_key, approval_id: id, approved, reason = "" }, channel) => {
      const session = await this.#find(session_key, channel);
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

    route: async ({ channel: named, ...address }, channel) => {
      if (channel && !this.directory.mayReach(channel, named)) throw forbidden(channel, "chat");
      const context = contextOf(named, address);
      const { route } = await this.directory.destination(context, address.session_key);
      const { message_id } = address;
      const seenAt =
        message_id && (await this.runtime.store.seenAt(sessionToken(route.sessionKey), seenId(context, message_id)));
      return {
        session_key: route.sessionKey,
        agent_id: route.agentId,
        seen_ms_ago: seenAt ? Date.now() - seenAt : undefined,
      };
    },

    missed: async (request, channel) => {
      if (channel && channel !== request.channel) throw forbidden(channel, "chat");
      return readMissed(this.runtime.bus, request);
    },

    media: async ({ ref, offset = 0 }, channel) => {
      const store = new MediaStore(this.runtime.settings.current);
      const info = await store.info(ref);
      if (channel && !this.directory.mayReach(channel, info?.owner)) throw forbidden(channel, "file");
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
  };

  async #find(key: string, channel: string | undefined, options?: { history: boolean }): Promise<FoundSession> {
    const session = await this.directory.find(key, options);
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
