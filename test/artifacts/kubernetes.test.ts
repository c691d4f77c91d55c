import { readFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { parse, parseAllDocuments } from "yaml";
import { parseSettings } from "#core/config";

const read = (name: string) => readFileSync(new URL(`../../deploy/kubernetes/${name}`, import.meta.url), "utf8");
const objects = parse(read("kustomization.yaml")).resources.flatMap((file) =>
  parseAllDocuments(read(file)).map((document) => document.toJS()),
);
const ofKind = (kind: string) => objects.filter((object) => object.kind === kind);

async function validate(object) {
  const models = await import(/* @vite-ignore */ `kubernetes-models/${object.apiVersion}/${object.kind}`);
  new models[object.kind](object).validate();
}

describe("the Kubernetes manifests", () => {
  it("fit the API's schemas", async () => {
    for (const object of objects) await expect(validate(object), object.metadata.name).resolves.toBeUndefined();

    const broken = structuredClone(ofKind("Deployment")[0]);
    broken.spec.template.spec.containers[0].ports[0].containerPort = "http";
    await expect(validate(broken)).rejects.toThrow(/containerPort/);
  });

  it("keep sessions in a bucket, and give a lasting volume to the executors alone", () => {
    const withClaims = ofKind("Deployment").filter(({ spec }) =>
      spec.template.spec.volumes.some((volume) => volume.persistentVolumeClaim),
    );
    expect(withClaims.map(({ metadata }) => metadata.name)).toEqual(["krill-tool-executor"]);
    expect(JSON.stringify(objects)).not.toContain("ReadWriteMany");
    expect(ofKind("ConfigMap").find(({ data }) => data.KRILL_HOME).data.KRILL_STORAGE_URL).toMatch(/^s3:/);
  });

  it("run each service with a config that loads, and with longer to stop than its drain takes", () => {
    const file = ofKind("ConfigMap").find(({ metadata }) => metadata.name === "krill-config").data["config.json"];
    const { config, warnings } = parseSettings(JSON.parse(file), { home: "/data" });
    const pods = ofKind("Deployment").map(({ spec }) => spec.template.spec);

    expect(warnings).toEqual([]);
    expect(pods.flatMap(({ containers }) => containers[0].args)).toEqual([
      "ingress",
      "turn-worker",
      "tool-executor",
      "subturn",
      "bridge",
    ]);
    for (const pod of pods)
      expect(pod.terminationGracePeriodSeconds).toBeGreaterThan(config.krill.drain_timeout_sec + 10);
  });
});
