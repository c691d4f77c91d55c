# Each pod has 64 slots, and the aim is 48 jobs a pod. Counting only waiting jobs would shrink a fleet that just keeps up.
# With more shards, list each turns-<n>. docs/deployment.md has the rule that serves this metric to Kubernetes.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: krill-turn-worker
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: krill-turn-worker }
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: External
      external:
        metric:
          name: krill_queue_jobs
          selector:
            matchExpressions:
              - { key: queue, operator: In, values: [turns-0] }
              - { key: state, operator: In, values: [waiting, active] }
        target: { type: AverageValue, averageValue: "48" }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: krill-tool-executor
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: krill-tool-executor }
  minReplicas: 1
  maxReplicas: 20
  metrics:
    - type: External
      external:
        metric:
          name: krill_queue_jobs
          selector:
            matchExpressions:
              - { key: queue, operator: In, values: [tools] }
              - { key: state, operator: In, values: [waiting, active] }
        target: { type: AverageValue, averageValue: "48" }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: krill-subturn
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: krill-subturn }
  minReplicas: 1
  maxReplicas: 10
  metrics:
    - type: External
      external:
        metric:
          name: krill_queue_jobs
          selector:
            matchExpressions:
              - { key: queue, operator: In, values: [subturns] }
              - { key: state, operator: In, values: [waiting, active] }
        target: { type: AverageValue, averageValue: "48" }
