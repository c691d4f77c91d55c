import ipaddr from "ipaddr.js";

type Address = ipaddr.IPv4 | ipaddr.IPv6;

/**
 * Whether `web_fetch` may connect to `address`, which `hostname` resolved to. Only public addresses pass,
 * and those that `whitelist` names by address, range or host name.
 */
export function mayConnect(hostname: string, address: string, whitelist: readonly string[]): boolean {
  if (!ipaddr.isValid(address)) return false;
  const parsed = ipaddr.process(address);
  if (whitelist.some((entry) => names(entry.trim().toLowerCase(), hostname, parsed))) return true;
  return isPublic(parsed);
}

function names(entry: string, hostname: string, address: Address): boolean {
  if (ipaddr.isValid(entry)) return ipaddr.process(entry).toString() === address.toString();
  if (!ipaddr.isValidCIDR(entry)) return entry === hostname;
  const [network, bits] = ipaddr.parseCIDR(entry);
  return network.kind() === address.kind() && address.match(network, bits);
}

function isPublic(address: Address): boolean {
  const inner = address instanceof ipaddr.IPv6 ? embeddedIn(address) : undefined;
  if (inner) return isPublic(inner);
  return address.range() === "unicast";
}

/** The IPv4 address that a translator or a tunnel would deliver to. */
function embeddedIn(address: ipaddr.IPv6): ipaddr.IPv4 | undefined {
  const bytes = address.toByteArray();
  const within = (range: string): boolean => address.match(ipaddr.IPv6.parseCIDR(range));
  if (within("2002::/16")) return new ipaddr.IPv4(bytes.slice(2, 6));
  if (within("64:ff9b::/96") || within("::/96")) return new ipaddr.IPv4(bytes.slice(12));
  const isatap = address.parts[5] === 0x5efe && ((address.parts[4] ?? 0) & ~0x0200) === 0;
  return isatap && address.range() === "unicast" ? new ipaddr.IPv4(bytes.slice(12)) : undefined;
}
