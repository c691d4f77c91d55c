import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity } from "node:tls";
import type { Cluster, Redis } from "ioredis";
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

/** A cluster gives all its nodes the same options, but each has its own name. BullMQ's copies need this too. */
export function nameEachNode(cluster: Cluster, tlsFor: TlsFor): Cluster {
  const duplicate = cluster.duplicate.bind(cluster);
  cluster.duplicate = (...overrides) => nameEachNode(duplicate(...overrides), tlsFor);
  return cluster.on("+node", ({ options }: Redis) => {
    options.tls = tlsFor(options.host);
  });
}
