apiVersion: v1
kind: ConfigMap
metadata:
  name: krill-config
data:
  config.json: |
    {
      "version": 3,
      "agents": { "defaults": { "max_parallel_turns": 64 } },
      "krill": { "shards": 1, "drain_timeout_sec": 75 }
    }
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: krill-env
data:
  KRILL_HOME: /data
  KRILL_CONFIG: /config/config.json
  KRILL_HTTP_HOST: 0.0.0.0
  KRILL_HTTP_PORT: "8080"
---
# The workspace, the session archive and the media. Every pod mounts it, so its storage class must allow that.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: krill-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 20Gi }
