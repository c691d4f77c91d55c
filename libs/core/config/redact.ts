/** Returns a function that replaces each secret, plain or as JSON escapes it, with `[FILTERED]`. */
export function createRedactor(secrets: readonly string[]): (text: string) => string {
  const forms = new Set(secrets.filter(Boolean).flatMap((secret) => [secret, JSON.stringify(secret).slice(1, -1)]));
  if (forms.size === 0) return (text) => text;
  // Longest first, so that a secret which starts with another leaves no tail.
  const sources = [...forms].sort((a, b) => b.length - a.length).map(escapeRegExp);
  const anySecret = new RegExp(sources.join("|"), "g");
  return (text) => text.replace(anySecret, "[FILTERED]");
}

function escapeRegExp(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}
