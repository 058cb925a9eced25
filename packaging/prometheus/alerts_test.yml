# promtool test rules alerts_test.yml
rule_files: [alerts.yml]

tests:
  - name: the latency that alerts depends on the urgency, and two hosts alert once
    interval: 1m
    input_series:
      - {series: 'sidekiq_queue_latency_seconds{job="j", instance="a", name="urgent"}', values: 30x20}
      - {series: 'sidekiq_queue_latency_seconds{job="j", instance="b", name="urgent"}', values: 30x20}
      - {series: 'sidekiq_queue_latency_seconds{job="j", instance="a", name="calm"}', values: 30x20}
      - {series: 'sidekiq_queue_latency_seconds{job="j", instance="a", name="plain"}', values: 90x20}
      - {series: 'sidekiq_queue_latency_seconds{job="j", instance="a", name="bulk"}', values: 900x20}
      - {series: 'sidekiq_queue_latency_seconds{job="j", instance="a", name="held"}', values: 900x20}
      - {series: 'cluster_queue_info{job="j", instance="a", name="urgent", urgency="high"}', values: 1x20}
      - {series: 'cluster_queue_info{job="j", instance="b", name="urgent", urgency="high"}', values: 1x20}
      - {series: 'cluster_queue_info{job="j", instance="a", name="calm", urgency="low"}', values: 1x20}
      - {series: 'cluster_queue_info{job="j", instance="a", name="plain"}', values: 1x20}
      - {series: 'cluster_queue_info{job="j", instance="a", name="bulk", urgency="throttled"}', values: 1x20}
      - {series: 'cluster_queue_info{job="j", instance="a", name="held", urgency="high"}', values: 1x20}
      - {series: 'cluster_queue_paused{job="j", instance="a", name="held"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: SidekiqUrgentQueueIsSlow}
      - eval_time: 6m
        alertname: SidekiqUrgentQueueIsSlow
        exp_alerts:
          - exp_labels: {job: j, name: urgent, urgency: high, severity: critical}
            exp_annotations: {summary: Jobs on urgent wait 30s}
      - eval_time: 16m
        alertname: SidekiqQueueIsSlow
        exp_alerts:
          - exp_labels: {job: j, name: plain, severity: warning}
            exp_annotations: {summary: Jobs on plain wait 1m 30s}

  - name: only a queue with jobs needs a worker
    interval: 1m
    input_series:
      - {series: 'sidekiq_queue_enqueued_jobs{job="j", name="orphan"}', values: 7x10}
      - {series: 'sidekiq_queue_enqueued_jobs{job="j", name="served"}', values: 7x10}
      - {series: 'sidekiq_queue_enqueued_jobs{job="j", name="empty"}', values: 0x10}
      - {series: 'cluster_queue_fetching_processes{job="j", name="orphan"}', values: 0x10}
      - {series: 'cluster_queue_fetching_processes{job="j", name="served"}', values: 1x10}
      - {series: 'cluster_queue_fetching_processes{job="j", name="empty"}', values: 0x10}
    alert_rule_test:
      - eval_time: 6m
        alertname: SidekiqQueueHasNoWorker
        exp_alerts:
          - exp_labels: {job: j, name: orphan, severity: critical}
            exp_annotations: {summary: "No process fetches from orphan, which holds 7 jobs"}

  - name: deaths alert even when the dead set is full, and old deaths do not
    interval: 1m
    input_series:
      - {series: 'sidekiq_dead_jobs{job="growing"}', values: 0+1x30}
      - {series: 'sidekiq_dead_jobs{job="old"}', values: 500x30}
      - {series: 'sidekiq_dead_jobs{job="full"}', values: 9999x30}
      - {series: 'sidekiq_jobs_dead_total{job="full"}', values: 0+1x30}
    alert_rule_test:
      - eval_time: 30m
        alertname: SidekiqDeadSetIsGrowing
        exp_alerts:
          - exp_labels: {job: growing, severity: warning}
            exp_annotations: {summary: More than 10 jobs were given up on in 30 minutes}
          - exp_labels: {job: full, severity: warning}
            exp_annotations: {summary: More than 10 jobs were given up on in 30 minutes}

  - name: a timeout alerts even if it is the first that its class is seen, and an old one does not
    interval: 1m
    input_series:
      - {series: 'cluster_jobs_timed_out_total{job="j", worker="Old"}', values: 3x30}
      - {series: 'cluster_jobs_timed_out_total{job="j", worker="Fine"}', values: _x25 0x5}
      - {series: 'cluster_jobs_timed_out_total{job="j", worker="Known"}', values: 0x25 1x5}
      - {series: 'cluster_jobs_timed_out_total{job="j", worker="New"}', values: _x25 1x5}
    alert_rule_test:
      - eval_time: 30m
        alertname: SidekiqJobsTimeOut
        exp_alerts:
          - exp_labels: {job: j, worker: Known, severity: warning}
            exp_annotations: {summary: Jobs of Known have passed their time limit}
          - exp_labels: {job: j, worker: New, severity: warning}
            exp_annotations: {summary: Jobs of New have passed their time limit}

  - name: crashes are a restart loop and deploys are not
    interval: 1m
    input_series:
      - {series: 'cluster_worker_restarts_total{group="g", worker_id="0", reason="crash"}', values: 0+1x15}
      - {series: 'cluster_worker_restarts_total{group="g", worker_id="1", reason="deploy"}', values: 0+1x15}
      - {series: 'cluster_uptime_seconds{instance="a"}', values: 5 65 5 65 5 65 5 65 5 65 5 65}
      - {series: 'cluster_uptime_seconds{instance="b"}', values: 900 960 5+60x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: ClusterWorkerRestartLoop
        exp_alerts:
          - exp_labels: {group: g, worker_id: "0", severity: warning}
            exp_annotations: {summary: Worker 0 of g keeps being replaced}
      - eval_time: 10m
        alertname: ClusterRestartLoop
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: The cluster on a keeps starting over}

  - name: an outage alerts once it lasts
    interval: 1m
    input_series:
      - {series: 'cluster_worker_up{instance="a", group="down", worker_id="0"}', values: 0x15}
      - {series: 'cluster_worker_up{instance="a", group="half", worker_id="1"}', values: 0x15}
      - {series: 'cluster_worker_up{instance="a", group="half", worker_id="2"}', values: 1x15}
      - {series: 'cluster_redis_up{instance="a"}', values: 1 0 0 0 0}
      - {series: 'cluster_redis_up{instance="b"}', values: 1 1 1 1 0}
    alert_rule_test:
      - eval_time: 11m
        alertname: ClusterGroupIsDown
        exp_alerts:
          - exp_labels: {instance: a, group: down, severity: critical}
            exp_annotations: {summary: No worker of down is up on a}
      - eval_time: 4m
        alertname: ClusterRedisIsDown
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: a cannot read Redis}

  - name: a worker that stays cut off alerts, unless its whole host is
    interval: 1m
    input_series:
      - {series: 'cluster_worker_redis_up{instance="a", group="g", worker_id="0"}', values: 1 0 0 0 0}
      - {series: 'cluster_worker_redis_up{instance="a", group="g", worker_id="1"}', values: 1 0 1 1 0}
      - {series: 'cluster_worker_redis_up{instance="b", group="g", worker_id="0"}', values: 1 0 0 0 0}
      - {series: 'cluster_redis_up{instance="a"}', values: 1x4}
      - {series: 'cluster_redis_up{instance="b"}', values: 1 0 0 0 0}
    alert_rule_test:
      - eval_time: 4m
        alertname: ClusterWorkerCannotReachRedis
        exp_alerts:
          - exp_labels: {instance: a, group: g, worker_id: "0", severity: critical}
            exp_annotations: {summary: Worker 0 of g cannot reach Redis}
