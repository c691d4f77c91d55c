# Nothing gets in or out but what the policies below allow.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krill-deny
spec:
  podSelector:
    matchExpressions:
      - { key: app, operator: In, values: [krill, krill-broker] }
  policyTypes: [Ingress, Egress]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krill-services
spec:
  podSelector:
    matchLabels: { app: krill }
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 8080 }]
  egress:
    - to:
        - podSelector:
            matchLabels: { app: krill-broker }
      ports: [{ port: 6379 }, { port: 4222 }]
    - to:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: kube-system }
      ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    # The OTLP collector.
    - to:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
      ports: [{ port: 4318 }]
---
# The bucket, model providers and the web, but no private or link-local address.
# Add a rule for a bucket or a model inside your network.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krill-internet
spec:
  podSelector:
    matchLabels: { app: krill }
  policyTypes: [Egress]
  egress:
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
      ports: [{ port: 443 }, { port: 80 }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krill-brokers
spec:
  podSelector:
    matchLabels: { app: krill-broker }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: krill }
      ports: [{ port: 6379 }, { port: 4222 }]
---
# Integrations: pods in this namespace with the label krill-client=true may use NATS and HTTP.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krill-clients
spec:
  podSelector:
    matchExpressions:
      - { key: app, operator: In, values: [krill, krill-broker] }
      - { key: service, operator: In, values: [ingress, nats] }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { krill-client: "true" }
      ports: [{ port: 4222 }, { port: 8080 }]
