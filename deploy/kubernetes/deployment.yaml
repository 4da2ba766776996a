# camod as a service of its own. Apply config.yaml and network-policy.yaml with it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: camod
spec:
  selector:
    matchLabels: {app: camod}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app: camod}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than --shutdown-delay and --shutdown-timeout together.
      terminationGracePeriodSeconds: 35
      containers:
        - name: camod
          # Build it from the Dockerfile, and push it where your cluster pulls.
          image: camod:0.1.0
          args:
            - --key-file=/etc/camod/keys/keys
            - --filter-ruleset=/etc/camod/rules/rules.txt
            - --list-dir=/var/lib/camod/lists
            - --reload-interval=10s
            - --metrics-listen=:9090
            - --shutdown-delay=5s
            - --log-json
          ports:
            - {name: http, containerPort: 8080}
            - {name: metrics, containerPort: 9090}
          # On the metrics port, probes do not count as requests, and so do not dilute the alerts.
          readinessProbe:
            httpGet: {path: /healthcheck, port: metrics}
            timeoutSeconds: 2
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthcheck, port: metrics}
            timeoutSeconds: 5
            periodSeconds: 10
            failureThreshold: 6
          resources:
            # camod fits itself to its limit on memory, and its cache comes to use half of that.
            requests: {cpu: 250m, memory: 512Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: keys, mountPath: /etc/camod/keys, readOnly: true}
            - {name: rules, mountPath: /etc/camod/rules, readOnly: true}
            - {name: camod-state, mountPath: /var/lib/camod}
      volumes:
        - name: keys
          secret: {secretName: camod-keys}
        - name: rules
          configMap: {name: camod-rules}
        # It outlasts the container. To outlast the pod too, use a claim, which replicas may share.
        - name: camod-state
          emptyDir: {sizeLimit: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: camod
spec:
  selector: {app: camod}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: camod
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: camod}
  minReplicas: 2
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 80}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: camod
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: camod}
