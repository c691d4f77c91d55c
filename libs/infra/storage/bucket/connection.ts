// Signed HTTP requests to an S3 server. Amazon's client would cost a worker more memory and CPU than its turns do.
import http, { type IncomingHttpHeaders } from "node:http";
import https from "node:https";
import type { Credentials } from "aws4";
import type { Env } from "#core/config";
import { errorCode, errorText, KrillError } from "#core/protocol";
import type { BucketAddress } from "./address.ts";

/** A server that says nothing for this long is taken to be away. */
const SILENCE_MS = 10_000;
const MOST_CONNECTIONS = 64;

export interface S3Request {
  method: "GET" | "PUT" | "DELETE";
  /** Escaped, and relative to the bucket. */
  path: string;
  headers?: Record<string, string>;
  body?: Buffer;
}

export interface S3Response {
  status: number;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

export class Connection {
  readonly #address: BucketAddress;
  readonly #env: Env;
  readonly #protocol: typeof http | typeof https;
  readonly #agent: http.Agent;
  #signer?: Promise<typeof import("aws4")>;
  #credentialChain?: Promise<() => Promise<Credentials>>;

  constructor(address: BucketAddress, env: Env) {
    this.#address = address;
    this.#env = env;
    this.#protocol = address.root.protocol === "https:" ? https : http;
    this.#agent = new this.#protocol.Agent({ keepAlive: true, maxSockets: MOST_CONNECTIONS });
  }

  async send({ method, path, headers, body }: S3Request): Promise<S3Response> {
    const { root, region } = this.#address;
    this.#signer ??= import("aws4").then((module) => module.default);
    const request = { service: "s3", region, method, host: root.host, path: root.pathname + path, headers, body };
    const signed = (await this.#signer).sign(request, await this.#credentials());
    const options = { method, path: signed.path, headers: signed.headers, agent: this.#agent, timeout: SILENCE_MS };
    return this.#exchange(options, body);
  }

  #exchange(options: http.RequestOptions, body?: Buffer): Promise<S3Response> {
    return new Promise((resolve, reject) => {
      const request = this.#protocol.request(this.#address.root, options, (response) => {
        const chunks: Buffer[] = [];
        response.on("data", (chunk: Buffer) => chunks.push(chunk));
        response.on("error", reject);
        response.on("end", () =>
          resolve({ status: response.statusCode ?? 0, headers: response.headers, body: Buffer.concat(chunks) }),
        );
      });
      request.on("timeout", () => request.destroy(new Error(`no answer in ${SILENCE_MS / 1000} s`)));
      request.on("error", (error) => {
        // The server closed an idle connection just as it was used again.
        if (request.reusedSocket && errorCode(error) === "ECONNRESET") resolve(this.#exchange(options, body));
        else reject(error);
      });
      request.end(body);
    });
  }

  /** Keys in the environment spare the process from loading the libraries that find the other kinds. */
  async #credentials(): Promise<Credentials> {
    const [accessKeyId, secretAccessKey, sessionToken] = ["ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN"].map(
      (name) => this.#env[`AWS_${name}`]?.trim(),
    );
    if (accessKeyId && secretAccessKey) return { accessKeyId, secretAccessKey, sessionToken };
    this.#credentialChain ??= import("@aws-sdk/credential-provider-node").then((aws) => aws.defaultProvider());
    return (await this.#credentialChain)().catch((cause: unknown) => {
      const remedy = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give this process a role.";
      const message = `There are no credentials for ${this.#address.url}: ${errorText(cause)}. ${remedy}`;
      throw new KrillError("storage_refused", message, { cause });
    });
  }
}
