# Adds pods to the Deployment of cluster.yaml when the ranges in those that run are not enough.
# It needs KEDA, a Prometheus that scrapes the pods, and a group with a range, such as
# processes = "0..8". Remove `replicas` from the Deployment, and name your Prometheus below.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: cluster
spec:
  scaleTargetRef:
    name: cluster
  # The pods themselves measure the demand, so one must stay.
  minReplicaCount: 1
  maxReplicaCount: 10
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A pod that is removed has only its `timeout` to finish its jobs.
        scaleDown: {stabilizationWindowSeconds: 900}
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        # The pods that the neediest group would fill. Add a label filter if several apps share
        # this Prometheus.
        query: >-
          max(sum by (group) (cluster_group_processes_wanted)
          / max by (group) (cluster_group_processes_max))
        threshold: "1"
        # While Redis is away there is no figure, and the pods are to stay.
        ignoreNullValues: "false"
