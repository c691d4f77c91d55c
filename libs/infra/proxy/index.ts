// Which proxy a request goes through, for models, MCP servers and the web tools alike.
import { BlockList, isIP } from "node:net";
import type { Dispatcher } from "undici";
import type { Env } from "#core/config";
import { errorText, KrillError } from "#core/protocol";

/** The proxy for an address: the entry's own, else the environment's, which is never used for loopback. */
export function proxyFor(url: URL, own: string | undefined, env: Env = process.env): URL | undefined {
  const variable = (name: string): string | undefined =>
    env[name]?.trim() || env[name.toUpperCase()]?.trim() || undefined;
  const shared =
    (url.protocol === "https:" ? variable("https_proxy") : undefined) ??
    variable("http_proxy") ??
    variable("all_proxy");
  const chosen =
    own ?? (shared && !isExempt(url, `localhost,127.0.0.0/8,::1,${variable("no_proxy") ?? ""}`) ? shared : undefined);
  if (!chosen) return undefined;
  // The SOCKS client always leaves the name lookup to the proxy, which is what `socks5h` asks for.
  const proxy = URL.parse(chosen.includes("://") ? chosen.replace(/^socks5h:/i, "socks5:") : `http://${chosen}`);
  if (proxy && /^(https?|socks5?):$/.test(proxy.protocol)) return proxy;
  throw new KrillError("invalid_proxy", "the proxy's address is not an http://, https:// or socks5:// URL");
}

/** Each item is `*`, a domain, an address or a CIDR range, and may end in a port. */
function isExempt({ hostname, port, protocol }: URL, list: string): boolean {
  const host = hostname.replace(/^\[|\]$/g, "");
  const family = (address: string): "ipv4" | "ipv6" => (isIP(address) === 6 ? "ipv6" : "ipv4");
  return list
    .toLowerCase()
    .split(/[\s,]+/)
    .some((item) => {
      const [, name = item, onlyPort] = /^\[(.+)\](?::(\d+))?$/.exec(item) ?? /^([^:]+):(\d+)$/.exec(item) ?? [];
      if (onlyPort && onlyPort !== (port || (protocol === "https:" ? "443" : "80"))) return false;
      const [address = "", bits = ""] = name.split("/");
      if (!isIP(address)) return name === "*" || (name !== "" && `.${host}`.endsWith(name.replace(/^\*?\.?/, ".")));
      const width = isIP(address) === 6 ? 128 : 32;
      const range = new BlockList();
      range.addSubnet(address, /^\d+$/.test(bits) ? Math.min(Number(bits), width) : width, family(address));
      return isIP(host) > 0 && range.check(host, family(host));
    });
}

const dispatchers = new Map<string | undefined, Dispatcher>();

/** Without time limits of its own. */
export async function dispatcherFor(proxy: URL | undefined): Promise<Dispatcher> {
  const known = dispatchers.get(proxy?.href);
  if (known) return known;
  const { Agent, ProxyAgent } = await import("undici");
  const context = { headersTimeout: 0, bodyTimeout: 0 };
  // A plain http:// request is forwarded, since proxies commonly allow a tunnel only to port 443.
  const dispatcher =
    dispatchers.get(proxy?.href) ??
    (proxy ? new ProxyAgent({ ...context, uri: proxy.href, proxyTunnel: false }) : new Agent(context));
  dispatchers.set(proxy?.href, dispatcher);
  return dispatcher;
}

/** `fetch`, through the proxy that `own` or the environment names for the address. */
export async function fetchThroughProxy(address: string | URL, init?: RequestInit, own?: string): Promise<Response> {
  const proxy = proxyFor(new URL(address), own);
  try {
    return await fetch(address, { ...init, dispatcher: await dispatcherFor(proxy) } as unknown as RequestInit);
  } catch (error) {
    if (init?.signal?.aborted) throw error;
    let cause = error;
    while (Object(cause).cause) cause = Object(cause).cause;
    throw new TypeError(`${proxy ? `the proxy ${proxy.host}` : "the connection"} failed: ${errorText(cause)}`);
  }
}
