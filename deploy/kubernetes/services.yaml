# Only the executors mount the workspace. The 90 s of grace cover krill.drain_timeout_sec and the hand-over.
# autoscaling.yaml sets the number of all but ingress.
apiVersion: v1
kind: Service
metadata:
  name: krill-ingress
spec:
  selector: { app: krill, service: ingress }
  ports:
    - { name: http, port: 8080 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krill-ingress
spec:
  replicas: 2
  selector:
    matchLabels: { app: krill, service: ingress }
  template:
    metadata:
      labels: { app: krill, service: ingress }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: ingress
          image: krill
          args: [ingress]
          envFrom:
            - configMapRef: { name: krill-env }
            - secretRef: { name: krill }
          env:
            - { name: KRILL_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@krill-redis:6379" }
            - { name: KRILL_NATS_URL, value: "nats://krill:$(NATS_PASSWORD)@krill-nats:4222" }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /config, readOnly: true }
      volumes:
        - name: data
          emptyDir: {}
        - name: config
          configMap: { name: krill-config }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krill-turn-worker
spec:
  selector:
    matchLabels: { app: krill, service: turn-worker }
  template:
    metadata:
      labels: { app: krill, service: turn-worker }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: turn-worker
          image: krill
          args: [turn-worker]
          envFrom:
            - configMapRef: { name: krill-env }
            - secretRef: { name: krill }
          env:
            - { name: KRILL_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@krill-redis:6379" }
            - { name: KRILL_NATS_URL, value: "nats://krill:$(NATS_PASSWORD)@krill-nats:4222" }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /config, readOnly: true }
      volumes:
        - name: data
          emptyDir: {}
        - name: config
          configMap: { name: krill-config }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krill-tool-executor
spec:
  selector:
    matchLabels: { app: krill, service: tool-executor }
  template:
    metadata:
      labels: { app: krill, service: tool-executor }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      # A ReadWriteOnce volume is on one node, so the executors stay together. Remove this if yours is ReadWriteMany.
      affinity:
        podAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: krill, service: tool-executor }
      containers:
        - name: tool-executor
          image: krill
          args: [tool-executor]
          envFrom:
            - configMapRef: { name: krill-env }
            - secretRef: { name: krill }
          env:
            - { name: KRILL_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@krill-redis:6379" }
            - { name: KRILL_NATS_URL, value: "nats://krill:$(NATS_PASSWORD)@krill-nats:4222" }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /config, readOnly: true }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: krill-data }
        - name: config
          configMap: { name: krill-config }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krill-subturn
spec:
  selector:
    matchLabels: { app: krill, service: subturn }
  template:
    metadata:
      labels: { app: krill, service: subturn }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: subturn
          image: krill
          args: [subturn]
          envFrom:
            - configMapRef: { name: krill-env }
            - secretRef: { name: krill }
          env:
            - { name: KRILL_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@krill-redis:6379" }
            - { name: KRILL_NATS_URL, value: "nats://krill:$(NATS_PASSWORD)@krill-nats:4222" }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /config, readOnly: true }
      volumes:
        - name: data
          emptyDir: {}
        - name: config
          configMap: { name: krill-config }
---
# It waits unless channel_list enables Telegram, Slack or Discord. A second replica stands by.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krill-bridge
spec:
  replicas: 1
  selector:
    matchLabels: { app: krill, service: bridge }
  template:
    metadata:
      labels: { app: krill, service: bridge }
    spec:
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: bridge
          image: krill
          args: [bridge]
          envFrom:
            - configMapRef: { name: krill-env }
            - secretRef: { name: krill }
          env:
            - { name: KRILL_NATS_URL, value: "nats://krill:$(NATS_PASSWORD)@krill-nats:4222" }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: config, mountPath: /config, readOnly: true }
      volumes:
        - name: data
          emptyDir: {}
        - name: config
          configMap: { name: krill-config }
