import { readFileSync } from "node:fs";
import SwaggerParser from "@apidevtools/swagger-parser";
import { Parser } from "@asyncapi/parser";
import { describe, expect, it } from "vitest";
import { asyncApi, openApi } from "../../scripts/specs.mjs";

const committed = (name: string) => readFileSync(new URL(`../../docs/${name}.json`, import.meta.url), "utf8");

describe("the specs", () => {
  it.each([
    ["asyncapi", asyncApi],
    ["openapi", openApi],
  ])("docs/%s.json is current; if not, run `npm run specs`", (name, generate) => {
    expect(JSON.parse(committed(name))).toEqual(JSON.parse(JSON.stringify(generate())));
  });

  it("the AsyncAPI parser reads the subjects", async () => {
    const { document, diagnostics } = await new Parser().parse(committed("asyncapi"));

    expect(diagnostics.filter(({ severity }) => severity === 0)).toEqual([]);
    const inbound = document?.channels().get("inbound");
    expect(inbound?.address()).toBe("krill.inbound.{channel}");
    expect(inbound?.messages().all()[0]?.payload()?.required()).toEqual(["chat_id"]);
  });

  it("the OpenAPI parser reads the routes", async () => {
    const { paths = {} } = await SwaggerParser.validate(JSON.parse(committed("openapi")), {
      resolve: { external: false },
    });

    expect(Object.keys(paths)).toEqual(expect.arrayContaining(["/v1/chat/completions", "/api/control/steer"]));
  });
});
