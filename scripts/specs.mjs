// Writes docs/asyncapi.json and docs/openapi.json from the zod schemas of the build.
import { readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import * as protocol from "../dist/libs/core/protocol/index.js";
import { Failure, OpenAiFailure } from "../dist/services/ingress/http/failures.js";
import { ROUTES } from "../dist/services/ingress/http/routes.js";

const { version } = JSON.parse(readFileSync(new URL("../package.json", import.meta.url), "utf8"));
const { CONTROL_VERBS, subjects } = protocol;

const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value, key)]));

/** Always as a reader should see it: fields that it does not know are allowed, since Krill may add some. */
function jsonSchema(schema, target) {
  const override = ({ jsonSchema: node }) => {
    if (node.maximum === Number.MAX_SAFE_INTEGER) delete node.maximum;
    if (node.minimum === Number.MIN_SAFE_INTEGER) delete node.minimum;
  };
  const { $schema: _, ...json } = z.toJSONSchema(schema, { target, io: "input", unrepresentable: "any", override });
  return json;
}

export function asyncApi() {
  const channel = { channel: { description: "The integration's name: one token of a-z, 0-9, _ and -." } };
  const channels = {};
  const operations = {};
  const addChannel = (name, address, schema, parameters) => {
    channels[name] = { address, parameters, messages: { [name]: { payload: jsonSchema(schema, "draft-7") } } };
    return { $ref: `#/channels/${name}` };
  };
  const add = (name, action, summary, ...definition) => {
    operations[name] = { action, summary, channel: addChannel(name, ...definition) };
    return operations[name];
  };

  add("inbound", "receive", "A message for an agent", subjects.inbound("{channel}"), protocol.InboundMessage, channel);
  add("outbound", "send", "What to show the user", subjects.outbound("{channel}"), protocol.OutboundMessage, channel);
  add("deltas", "send", "Text as the model writes it", subjects.deltas("{channel}"), protocol.Delta, channel);
  add("dead", "send", "Input that was refused", subjects.dead("{channel}"), protocol.DeadLetter, channel);
  add("usage_records", "send", "One model call", subjects.usage("{channel}"), protocol.UsageRecord, channel);
  add("events", "send", "Runtime events", subjects.events("{session}", "{kind}"), protocol.RuntimeEvent, {
    session: { description: "The sk_v1_ key of the root session, or the sk_v1_ hash of any other kind of key." },
    kind: { description: "Several tokens, such as agent.turn.end." },
  });
  for (const [verb, { request, reply }] of Object.entries(CONTROL_VERBS)) {
    const summary = `The control verb ${verb}. On ${subjects.control(verb, "<channel>")} it reaches only that channel.`;
    const answer = z.union([reply.extend({ ok: z.literal(true) }), protocol.ControlFailure]);
    add(verb, "receive", summary, subjects.control(verb), request).reply = {
      channel: addChannel(`${verb}_reply`, null, answer),
    };
  }
  return {
    asyncapi: "3.0.0",
    info: { title: "Krill on NATS", version, license: { name: "MIT" } },
    defaultContentType: "application/json",
    servers: { local: { host: "127.0.0.1:4222", protocol: "nats" } },
    channels,
    operations,
  };
}

function content(kinds) {
  const entry = (kind) =>
    typeof kind === "string" ? [kind, {}] : ["application/json", { schema: jsonSchema(kind, "draft-2020-12") }];
  return Object.fromEntries(kinds.map(entry));
}

function parameters(place, schema) {
  const { properties = {}, required = [] } = schema ? jsonSchema(schema, "draft-2020-12") : {};
  return Object.entries(properties).map(([name, { description, ...rest }]) => {
    return { name, in: place, required: place === "path" || required.includes(name), description, schema: rest };
  });
}

function operation({ id, path, summary, params, query, headers = {}, body, replies }) {
  const headerSchema = z.object(mapValues(headers, (meaning) => z.string().optional().describe(meaning)));
  return {
    operationId: id,
    summary,
    parameters: [...parameters("path", params), ...parameters("query", query), ...parameters("header", headerSchema)],
    requestBody: body && { content: content([body === "file" ? "*/*" : body]) },
    responses: {
      ...mapValues(replies, (kinds) => ({ description: "Success", content: content(kinds) })),
      default: { $ref: `#/components/responses/${path.startsWith("/v1/") ? "OpenAiFailure" : "Failure"}` },
    },
  };
}

export function openApi() {
  const open = (operationId, summary, responses) => ({
    get: { operationId, summary, responses: mapValues(responses, (description) => ({ description })) },
  });
  const paths = {
    "/healthz": open("health", "Liveness; needs no token", { 200: "The process is alive" }),
    "/readyz": open("ready", "Readiness; needs no token", {
      200: "It serves",
      503: "It waits for a broker, or drains",
    }),
    "/metrics": open("metrics", "Prometheus metrics", { 200: "The text format" }),
  };
  for (const route of ROUTES) {
    const path = route.path.replace(/:(\w+)/g, "{$1}");
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: operation(route) };
  }
  return {
    openapi: "3.1.0",
    info: { title: "Krill over HTTP", version, license: { name: "MIT", identifier: "MIT" } },
    servers: [{ url: "http://127.0.0.1:8080" }],
    security: [{ token: [] }, {}],
    paths,
    components: {
      securitySchemes: { token: { type: "http", scheme: "bearer", description: "KRILL_API_TOKEN, if one is set." } },
      responses: mapValues({ Failure, OpenAiFailure }, (schema) => ({
        description: "Failure",
        content: content([schema]),
      })),
    },
  };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const [name, spec] of Object.entries({ asyncapi: asyncApi(), openapi: openApi() })) {
    writeFileSync(new URL(`../docs/${name}.json`, import.meta.url), `${JSON.stringify(spec, null, 2)}\n`);
  }
}
