import { Cluster, type ClusterNode, type ClusterOptions, type Redis } from "ioredis";
import type { TlsFor } from "./tls.ts";

/** A master that falls silent closes no connection, so only asking this often shows that it has been replaced. */
export const CLUSTER_LOOK_MS = 3000;

export function openCluster(nodes: ClusterNode[], options: ClusterOptions, tlsFor?: TlsFor): Cluster {
  const cluster = new Cluster(nodes, {
    ...options,
    // Left to itself, ioredis connects to addresses, which a certificate for the name does not cover.
    ...(tlsFor && { dnsLookup: (host, done) => done(null, host) }),
    slotsRefreshInterval: CLUSTER_LOOK_MS,
    // The check asks one master at random and has no time limit, so a silent one would hold the connection for good.
    enableReadyCheck: false,
  });
  return watchNodes(cluster, tlsFor);
}

/** BullMQ's copies of the connection need this too. */
function watchNodes(cluster: Cluster, tlsFor?: TlsFor): Cluster {
  const duplicate = cluster.duplicate.bind(cluster);
  cluster.duplicate = (...overrides) => watchNodes(duplicate(...overrides), tlsFor);
  return cluster.on("+node", (node: Redis) => {
    // A cluster gives all its nodes the same options, but each has its own name.
    if (tlsFor) node.options.tls = tlsFor(node.options.host);
    // A late redirection adds a node that nothing would close. BullMQ would wait for that, and never fetch again.
    if (cluster.status === "disconnecting") setImmediate(() => node.disconnect());
  });
}
