import { isDeepStrictEqual } from "node:util";
import type { Config } from "#core/config";
import type { ChatMessage, RuntimeEvent } from "#core/protocol";
import type { Effect } from "./effects.ts";
import { isSubTurn, type MailboxItem, needsAnswer, type Origin } from "./mailbox-items.ts";
import type { Batch, CallStage, SessionState, Turn } from "./state.ts";

/** What a transition needs from the world, passed in so that tests can fix it. */
export interface TurnEnvironment {
  config: Config;
  now(): number;
  newId(): string;
  /** Filters secrets out of what a tool or a SubTurn returned. */
  redact(text: string): string;
}

/** What the steps since the last commit changed, besides the state. */
export interface Draft {
  appended: ChatMessage[];
  /** Drop stored messages from this sequence number on, before appending. */
  keep?: number;
  /** Set when the history was loaded: the sequence number of its first message. */
  base?: number;
  /** Positions in the stored mailbox. */
  taken: number[];
  dequeued: number;
  effects: Effect[];
  events: { root: string; event: RuntimeEvent; trace?: string }[];
  awaiting?: string;
  /** The archive needs writing; `cleared` if from scratch. */
  edited: boolean;
  cleared: boolean;
  progressed: boolean;
}

function emptyDraft(): Draft {
  return {
    appended: [],
    taken: [],
    dequeued: 0,
    effects: [],
    events: [],
    edited: false,
    cleared: false,
    progressed: false,
  };
}

/** An actor as its lock holder sees it. Transitions change it in memory, and the shell commits the draft. */
export class Session {
  readonly actor: string;
  readonly state: SessionState;
  readonly env: TurnEnvironment;
  /** Written at each commit. Raise it before storing what an older build would misread; see `Fleet.allSupport`. */
  format = 1;
  draft = emptyDraft();
  #history: readonly ChatMessage[];
  #skip: number;
  /** The format and the state as of the last commit. */
  #committed: { format: number; stateJson: string };
  /** The mailbox as of the last commit, with gaps for the items that this build cannot read. */
  #stored: (MailboxItem | undefined)[] = [];
  #mailbox: readonly MailboxItem[] = [];

  constructor(actor: string, state: SessionState, history: ChatMessage[], skip: number, env: TurnEnvironment) {
    this.actor = actor;
    this.state = state;
    this.#history = history;
    this.#skip = skip;
    this.env = env;
    this.#committed = { format: this.format, stateJson: JSON.stringify(state) };
  }

  /** The visible messages. The first has sequence number `skip`. */
  get history(): readonly ChatMessage[] {
    return this.#history;
  }

  get skip(): number {
    return this.#skip;
  }

  get end(): number {
    return this.#skip + this.#history.length;
  }

  /** The end of the finished turns. */
  get finishedEnd(): number {
    return this.state.turn?.start ?? this.end;
  }

  get mailbox(): readonly MailboxItem[] {
    return this.#mailbox;
  }

  /** How many items Redis is known to hold, once the draft is committed. */
  get known(): number {
    return this.#mailbox.length + this.#stored.filter((item) => !item).length;
  }

  get isSubTurn(): boolean {
    return isSubTurn(this.actor);
  }

  get config(): Config {
    return this.env.config;
  }

  get turn(): Turn {
    if (!this.state.turn) throw new Error(`${this.actor} has no open turn`);
    return this.state.turn;
  }

  get batch(): Batch {
    const { phase } = this.turn;
    if (phase.kind !== "tools") throw new Error(`${this.actor} is running no tools`);
    return phase;
  }

  /** The stage of the present tool call, if there is one. */
  get stage(): CallStage | undefined {
    const phase = this.state.turn?.phase;
    return phase?.kind === "tools" ? phase.stage : undefined;
  }

  get origin(): Origin {
    if (!this.state.origin) throw new Error(`${this.actor} has no chat yet`);
    return this.state.origin;
  }

  receive(items: (MailboxItem | undefined)[]): void {
    this.#stored = [...this.#stored, ...items];
    this.#mailbox = [...this.#mailbox, ...items.filter((item) => item !== undefined)];
  }

  take(item: MailboxItem): void {
    this.#mailbox = this.#mailbox.filter((other) => other !== item);
    this.draft.taken.push(this.#stored.indexOf(item));
    if (needsAnswer(item)) this.draft.dequeued++;
  }

  restore(messages: ChatMessage[], nextSeq: number): void {
    this.#history = messages;
    this.#skip = nextSeq - messages.length;
    // The session may have been deleted since a summary or a background job began for it.
    this.state.generation = this.env.now();
    this.state.preferences.workId ??= this.env.newId();
    Object.assign(this.draft, { base: this.#skip, keep: this.#skip, appended: [...messages] });
  }

  append(message: ChatMessage): void {
    const stamped = { ...message, created_at: new Date(this.env.now()).toISOString() };
    this.#history = [...this.#history, stamped];
    this.draft.appended.push(stamped);
  }

  /** Drops the messages from `seq` on. */
  rollBack(seq: number): void {
    const firstAppended = this.end - this.draft.appended.length;
    if (seq < firstAppended) this.draft.keep = seq;
    this.draft.appended = this.draft.appended.slice(0, Math.max(seq - firstAppended, 0));
    this.#history = this.#history.slice(0, seq - this.#skip);
  }

  /** Hides the messages before `seq`. The archive still gets them. */
  forget(seq: number): void {
    this.#history = this.#history.slice(Math.max(seq - this.#skip, 0));
    this.#skip = Math.max(seq, this.#skip);
    this.draft.edited = true;
  }

  effect(effect: Effect): void {
    this.draft.effects.push(effect);
  }

  /**
   * All that has changed since the last call, or undefined if nothing has. It is found by comparing, so a transition
   * has nothing to declare and cannot forget to.
   */
  takeDraft(): (Draft & { stateJson: string }) | undefined {
    const { draft, format } = this;
    const stateJson = JSON.stringify(this.state);
    const sameState = stateJson === this.#committed.stateJson && format === this.#committed.format;
    if (sameState && isDeepStrictEqual(draft, emptyDraft())) return undefined;
    this.#committed = { format, stateJson };
    this.draft = emptyDraft();
    this.#stored = this.#stored.filter((item) => !item || this.#mailbox.includes(item));
    return { ...draft, stateJson };
  }
}
