import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity } from "node:tls";
import type { TlsFiles } from "#core/credentials";

/** The TLS options for the server at a host, or at one that is not known yet. */
export type TlsFor = (host?: string) => ConnectionOptions;

/** Clusters and Sentinels often announce addresses while their certificates hold only the names in the URL. */
export function tlsOptions(files: TlsFiles, urlHosts: string[]): TlsFor {
  return (host) => ({
    ...files,
    // ioredis sends no name of itself, and proxies pick the certificate or the server by it.
    ...(host && !isIP(host) && { servername: host }),
    checkServerIdentity(name, certificate) {
      const faults = [name, ...(isIP(name) ? urlHosts : [])].map((each) => checkServerIdentity(each, certificate));
      return faults.every(Boolean) ? faults[0] : undefined;
    },
  });
}
