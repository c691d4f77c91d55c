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
  # Keeps people apart. See docs/security.md.
  KRILL_AUDIENCE: public
  # Name your bucket. Its keys go in the secret "krill", as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
  # For a server other than Amazon's, add AWS_ENDPOINT_URL.
  KRILL_STORAGE_URL: s3://YOUR BUCKET/krill
  AWS_REGION: us-east-1
  KRILL_HTTP_HOST: 0.0.0.0
  KRILL_HTTP_PORT: "8080"
---
# The workspace, which only the executors mount. The archive and the media are in the bucket.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: krill-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 20Gi }
