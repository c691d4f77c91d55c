/** A channel is one token of a subject. */
export const CHANNEL_PATTERN = /^[a-z0-9_-]{1,64}$/;

export const STREAMS = {
  inbound: "KRILL_INBOUND",
  outbound: "KRILL_OUTBOUND",
  dead: "KRILL_DEAD",
  events: "KRILL_EVENTS",
  usage: "KRILL_USAGE",
  requests: "KRILL_REQUESTS",
} as const;

export const subjects = {
  inbound: (channel: string): string => `krill.inbound.${channel}`,
  outbound: (channel: string): string => `krill.outbound.${channel}`,
  dead: (channel: string): string => `krill.dead.${channel}`,
  usage: (channel: string): string => `krill.usage.${channel}`,
  deltas: (channel: string): string => `krill.deltas.${channel}`,
  events: (sessionToken: string, kind: string): string => `krill.events.${sessionToken}.${kind}`,
  requests: (sessionToken: string, rest: string): string => `krill.requests.${sessionToken}.${rest}`,
  /** With a channel, the verb reaches only that channel's sessions and media. */
  control: (verb: string, channel?: string): string => `krill.control.${verb}${channel ? `.${channel}` : ""}`,
};
