# One Redis and one NATS, to start with. To use your own, drop this file and change the URLs in services.yaml.
apiVersion: v1
kind: Service
metadata:
  name: krill-redis
spec:
  selector: { app: krill-broker, service: redis }
  ports:
    - { name: redis, port: 6379 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: krill-redis
spec:
  serviceName: krill-redis
  selector:
    matchLabels: { app: krill-broker, service: redis }
  template:
    metadata:
      labels: { app: krill-broker, service: redis }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: redis:7.4
          args:
            - --appendonly
            - "yes"
            - --appendfsync
            - always
            - --maxmemory
            - 1gb
            - --maxmemory-policy
            - noeviction
            - --requirepass
            - $(REDIS_PASSWORD)
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: krill, key: REDIS_PASSWORD }
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
          resources:
            requests: { cpu: 100m, memory: 1280Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: krill-nats
spec:
  selector: { app: krill-broker, service: nats }
  ports:
    - { name: nats, port: 4222 }
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: krill-nats
data:
  # One user for everybody. deploy/nats.conf shows how to give each channel its own.
  nats.conf: |
    http_port: 8222
    max_payload: 32MB
    jetstream { store_dir: "/data" }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: krill-nats
spec:
  serviceName: krill-nats
  selector:
    matchLabels: { app: krill-broker, service: nats }
  template:
    metadata:
      labels: { app: krill-broker, service: nats }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: nats
          image: nats:2.12-alpine
          args:
            - --config=/etc/krill/nats.conf
            - --user=krill
            - --pass=$(NATS_PASSWORD)
          env:
            - name: NATS_PASSWORD
              valueFrom:
                secretKeyRef: { name: krill, key: NATS_PASSWORD }
          ports:
            - { name: nats, containerPort: 4222 }
          readinessProbe:
            httpGet: { path: /healthz, port: 8222 }
          resources:
            requests: { cpu: 100m, memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /etc/krill, readOnly: true }
      volumes:
        - name: config
          configMap: { name: krill-nats }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
