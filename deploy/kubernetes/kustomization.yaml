# docs/deployment.md says how to apply these manifests, and how far they are tested.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: krill
resources: [config.yaml, brokers.yaml, services.yaml, network.yaml, autoscaling.yaml]
images:
  # Point this at your registry.
  - name: krill
    newName: krill
    newTag: latest
