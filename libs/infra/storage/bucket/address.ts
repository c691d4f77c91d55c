import type { Env } from "#core/config";
import { KrillError } from "#core/protocol";

/** Where a bucket is, and the part of it that is Krill's. */
export interface BucketAddress {
  /** `s3://bucket/prefix`, for people. */
  url: string;
  region: string;
  /** The URL that lists the bucket. It ends in a slash, and an object's key follows it. */
  root: URL;
  /** Empty, or ends in a slash. */
  prefix: string;
}

export function parseAddress(given: string, env: Env): BucketAddress {
  const [, name, path = ""] = /^s3:\/\/([a-z0-9][a-z0-9._-]{1,254})(\/[^?#]*)?$/i.exec(given.trim()) ?? [];
  const folders = path.split("/").filter(Boolean);
  if (!name || folders.some((folder) => /^\.+$/.test(folder))) {
    const remedy =
      "Keys go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a server's address in AWS_ENDPOINT_URL.";
    throw new KrillError("invalid_config", `KRILL_STORAGE_URL must look like s3://bucket/prefix. ${remedy}`);
  }
  const region = env.AWS_REGION?.trim() || env.AWS_DEFAULT_REGION?.trim() || "us-east-1";
  const endpoint = env.AWS_ENDPOINT_URL_S3?.trim() || env.AWS_ENDPOINT_URL?.trim();
  return {
    url: ["s3:/", name, ...folders].join("/"),
    region,
    root: endpoint ? customRoot(endpoint, name) : amazonRoot(name, region),
    prefix: folders.map((folder) => `${folder}/`).join(""),
  };
}

function customRoot(endpoint: string, bucket: string): URL {
  const root = `${endpoint.replace(/\/+$/, "")}/${bucket}/`;
  if (/^https?:\/\//i.test(root) && URL.canParse(root)) return new URL(root);
  throw new KrillError("invalid_config", "AWS_ENDPOINT_URL must start with http:// or https:// and name a host.");
}

/** Amazon's certificate covers one label before its host, so a name with a dot goes in the path. */
function amazonRoot(bucket: string, region: string): URL {
  const host = `s3.${region}.amazonaws.com${region.startsWith("cn-") ? ".cn" : ""}`;
  return new URL(bucket.includes(".") ? `https://${host}/${bucket}/` : `https://${bucket}.${host}/`);
}
