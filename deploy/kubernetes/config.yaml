# What replicas share, and all that they share. Both deployment.yaml and sidecar.yaml mount these.
apiVersion: v1
kind: Secret
metadata:
  name: camod-keys
stringData:
  # One key on each line, as from `openssl rand -hex 32`. camod does not start until there is one.
  keys: ""
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: camod-rules
data:
  rules.txt: |
    deny|s|tracker.example||
