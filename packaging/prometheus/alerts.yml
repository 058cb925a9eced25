# Alert rules for `cluster`. They expect one scrape job for each Redis: every host reports the same
# values of that Redis, so the rules take `max by (job)`.
groups:
  - name: cluster-queues
    rules:
      # Paused queues are left out, since someone meant them to wait.
      - record: job_name_urgency:sidekiq_queue_latency_seconds:max
        expr: >-
          max by (job, name, urgency) (
            (sidekiq_queue_latency_seconds unless cluster_queue_paused == 1)
            * on (job, instance, name) group_left (urgency) cluster_queue_info
          )

      - alert: SidekiqUrgentQueueIsSlow
        expr: job_name_urgency:sidekiq_queue_latency_seconds:max{urgency="high"} > 10
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Jobs on {{ $labels.name }} wait {{ $value | humanizeDuration }}"

      # A throttled queue is expected to back up.
      - alert: SidekiqQueueIsSlow
        expr: job_name_urgency:sidekiq_queue_latency_seconds:max{urgency!~"high|throttled"} > 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Jobs on {{ $labels.name }} wait {{ $value | humanizeDuration }}"

      - alert: SidekiqQueueHasNoWorker
        expr: >-
          max by (job, name) (sidekiq_queue_enqueued_jobs unless cluster_queue_paused == 1) > 0
          and max by (job, name) (cluster_queue_fetching_processes) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No process fetches from {{ $labels.name }}, which holds {{ $value }} jobs"

      # A full dead set stops growing, so the workers' own count stands in for it.
      - alert: SidekiqDeadSetIsGrowing
        expr: >-
          max by (job) (delta(sidekiq_dead_jobs[30m])) > 10
          or sum by (job) (increase(sidekiq_jobs_dead_total[30m])) > 10
        labels: {severity: warning}
        annotations:
          summary: More than 10 jobs were given up on in 30 minutes

      # A class's series can begin with its first timeout, a step that `increase` does not see.
      - alert: SidekiqJobsTimeOut
        expr: >-
          sum by (job, worker) (
            (cluster_jobs_timed_out_total unless cluster_jobs_timed_out_total offset 15m)
            or increase(cluster_jobs_timed_out_total[15m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "Jobs of {{ $labels.worker }} have passed their time limit"

  - name: cluster-processes
    rules:
      - alert: ClusterWorkerRestartLoop
        expr: >-
          sum by (job, instance, group, worker_id) (
            increase(cluster_worker_restarts_total{reason=~"crash|hung|memory"}[15m])
          ) > 3
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker_id }} of {{ $labels.group }} keeps being replaced"

      # By default a worker's death ends the cluster, and the init system starts it again.
      - alert: ClusterRestartLoop
        expr: resets(cluster_uptime_seconds[15m]) > 3
        labels: {severity: critical}
        annotations:
          summary: "The cluster on {{ $labels.instance }} keeps starting over"

      - alert: ClusterGroupIsDown
        expr: max by (job, instance, group) (cluster_worker_up) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "No worker of {{ $labels.group }} is up on {{ $labels.instance }}"

      - alert: ClusterRedisIsDown
        expr: cluster_redis_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read Redis"

      # A worker's own connections can fail while the exporter's works. If that one fails too, the
      # alert above says so once for the whole host.
      - alert: ClusterWorkerCannotReachRedis
        expr: cluster_worker_redis_up == 0 unless on (job, instance) cluster_redis_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Worker {{ $labels.worker_id }} of {{ $labels.group }} cannot reach Redis"
