# Name your image below, create the secret, and apply:
#
#   kubectl create secret generic cluster --from-env-file=cluster.env   # holds REDIS_URL=...
#   kubectl apply -f cluster.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: cluster
data:
  cluster.toml: |
    # Replacing one worker is quicker than starting the container again.
    on_exit = "restart"
    timeout = 25

    [metrics]
    listen = "0.0.0.0:8082"
    health_listen = "0.0.0.0:8092"

    [[group]]
    name = "all"
    queues = "*"
    processes = "auto" # follows the container's CPU limit
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cluster
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: cluster}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cluster}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8082"
    spec:
      # Keep this at least 30 s above `timeout`.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: cluster
          image: cluster:latest
          command: [cluster]
          env:
            - {name: CLUSTER_CONFIG, value: /etc/cluster/cluster.toml}
            # Inside the volume, so that `cluster` creates it and closes it to other users.
            - {name: CLUSTER_STATE_DIR, value: /run/cluster/state}
            # Keep the sum over the workers below the memory limit, which kills them all at once.
            - {name: SIDEKIQ_MEMORY_KILLER_MAX_RSS, value: "2000000"}
          envFrom:
            - secretRef: {name: cluster}
          ports:
            - {name: metrics, containerPort: 8082}
            - {name: health, containerPort: 8092}
          # Liveness does not wait for the app to boot, so no startup probe is needed.
          livenessProbe:
            httpGet: {path: /liveness, port: health}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readiness, port: health}
            timeoutSeconds: 5
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "2", memory: 5Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/cluster, readOnly: true}
            - {name: state, mountPath: /run/cluster}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: cluster}}
        - {name: state, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
