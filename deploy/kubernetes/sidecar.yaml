# camod inside an app's pod (Kubernetes 1.29 or later). Apply config.yaml with it.
# A NetworkPolicy cannot tell containers apart, so here the guard is the only fence.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  selector:
    matchLabels: {app: app}
  template:
    metadata:
      labels: {app: app}
    spec:
      # With each container's own settings, this passes the restricted level of Pod Security.
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: camod
          image: camod:0.1.0
          # This makes it a sidecar, which starts before the app and stops after it.
          restartPolicy: Always
          # Variables, not flags, so that the probes see them too.
          env:
            - {name: CAMOD_LISTEN, value: "127.0.0.1:8080"}
            - {name: CAMOD_KEY_FILE, value: /etc/camod/keys}
            - {name: CAMOD_FILTER_RULESET, value: /etc/camod/rules.txt}
            - {name: CAMOD_LIST_DIR, value: /var/lib/camod/lists}
            - {name: CAMOD_RELOAD_INTERVAL, value: 10s}
            - {name: CAMOD_PATH_PREFIX, value: /camo}
            # /metrics and PURGE, for the pod and `kubectl port-forward`.
            - {name: CAMOD_METRICS_LISTEN, value: "127.0.0.1:9180"}
          startupProbe:
            exec: {command: [/bin/camod, healthcheck]}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 30
          livenessProbe:
            exec: {command: [/bin/camod, healthcheck]}
            timeoutSeconds: 5
          resources:
            # camod fits itself to its limit on memory, and its cache comes to use half of that.
            requests: {cpu: 50m, memory: 256Mi}
            # With no limit on CPU, camod would start a worker for each of the node's cores.
            limits: {cpu: "1", memory: 256Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: camod, mountPath: /etc/camod, readOnly: true}
            - {name: camod-state, mountPath: /var/lib/camod}
      containers:
        # Stands for your app, which passes /camo/ on to 127.0.0.1:8080.
        - name: app
          image: docker.io/library/busybox:stable
          command: [httpd, -f, -p, "8000", -h, /var/www]
          ports:
            - {name: http, containerPort: 8000}
          securityContext:
            runAsUser: 65534
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: camod
          projected:
            sources:
              - secret: {name: camod-keys}
              - configMap: {name: camod-rules}
        # It outlasts the container. To outlast the pod too, use a claim, which replicas may share.
        - name: camod-state
          emptyDir: {sizeLimit: 1Gi}
