const MAX_LENGTH = 64;

/**
 * The name under which the model sees a server's tool. Where the mapping loses more than case, or `contested` says
 * that another tool maps to the same name, a hash of the original keeps them apart.
 */
export function mcpToolName(server: string, tool: string, contested = false): string {
  const name = `mcp_${sanitize(server)}_${sanitize(tool)}`;
  const lossless = name === `mcp_${server}_${tool}`.toLowerCase();
  if (lossless && !contested && name.length <= MAX_LENGTH) return name;
  const stem = name.length > MAX_LENGTH - 9 ? name.slice(0, MAX_LENGTH - 9).replace(/_+$/, "") : name;
  return `${stem}_${fnv1a(`${server}\0${tool}`)}`;
}

function sanitize(part: string): string {
  const legal = part.toLowerCase().replace(/[^a-z0-9-]+/g, "_");
  return legal.replace(/^_|_$/g, "").slice(0, MAX_LENGTH) || "unnamed";
}

function fnv1a(text: string): string {
  const hash = Buffer.from(text).reduce((sum, byte) => Math.imul(sum ^ byte, 0x01000193), 0x811c9dc5);
  return (hash >>> 0).toString(16).padStart(8, "0");
}
