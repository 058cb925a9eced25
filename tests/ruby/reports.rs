//! What a Sidekiq worker tells the parent, the exporter and the jobs that it enqueues.

use cluster_protocol::report::RunningJob;
use cluster_test_support::{Cluster, Scrape, Signal, eventually, free_port, signal, until};
use serde_json::json;

use crate::shop::Shop;

fn running(cluster: &Cluster) -> Vec<RunningJob> {
    cluster.status().workers[0].running_jobs.clone().expect("a worker that reports")
}

#[test]
fn status_shows_a_running_active_job_under_its_own_class() {
    let shop = Shop::rails();
    let cluster = shop.start(&["orders,receipts"]);
    shop.enqueue("orders", "PlaceOrder", "tea");
    shop.wait_for_journal("start", 1);
    let job = eventually("the job", || {
        running(&cluster).into_iter().find(|job| job.worker_class == "ReceiptJob")
    });
    assert_eq!((job.queue.as_str(), job.jid.len()), ("receipts", 24));
    shop.release();
    until("an idle worker", || running(&cluster).is_empty());
}

#[test]
fn outcomes_and_timings_reach_the_exporter() {
    let (shop, port) = (Shop::plain(), free_port());
    let address = format!("127.0.0.1:{port}");
    let cluster =
        shop.start(&["--metrics-listen", &address, "--on-exit", "restart", "-t1", "default"]);
    shop.redis.enqueue("default", "Nap", json!(["nap", 0.3]));
    shop.redis.enqueue("default", "Missing", json!([]));
    let last_try = json!({"class": "Fail", "args": [], "jid": "1", "retry": 1, "retry_count": 0,
        "failed_at": 1.5, "enqueued_at": 1_700_000_000_000_u64});
    shop.redis.cli(&["LPUSH", "queue:default", &last_try.to_string()]);
    shop.enqueue("default", "Hold", "cut short");
    shop.wait_for_journal("start", 2);
    shop.wait_for_journal("done", 1);
    signal(cluster.workers()[0], Signal::SIGTERM);

    let scrape = Scrape::when(port, r#"sidekiq_jobs_interrupted_total worker="Hold""#, 1.0);
    scrape.assert(&[
        (r#"sidekiq_jobs_completion_seconds_count worker="Nap" job_status="done""#, 1.0),
        (r#"sidekiq_jobs_completion_seconds_bucket worker="Nap" le="0.25""#, 0.0),
        (r#"sidekiq_jobs_cpu_seconds_bucket worker="Nap" le="0.25""#, 1.0),
        (r#"sidekiq_jobs_queue_duration_seconds_count worker="Nap" queue="default""#, 1.0),
        (r#"sidekiq_jobs_failed_total worker="Missing""#, 1.0),
        (r#"sidekiq_jobs_retried_total worker="Fail""#, 1.0),
        (r#"sidekiq_jobs_dead_total worker="Fail""#, 1.0),
    ]);
    assert!(scrape.sum(r#"sidekiq_jobs_queue_duration_seconds_sum worker="Fail""#) > Some(1e6));
}

#[test]
fn a_job_passes_its_correlation_id_on_and_one_without_starts_a_trail() {
    let shop = Shop::plain();
    let _cluster = shop.start(&["-c1", "default"]);
    let traced =
        json!({"class": "Nested::Enqueue", "args": [], "jid": "1", "correlation_id": "req-7"});
    shop.redis.cli(&["LPUSH", "queue:default", &traced.to_string()]);
    let untraced = shop.redis.enqueue("default", "Nested::Enqueue", json!([]));
    let children =
        eventually("both", || Some(shop.queued("unserved")).filter(|all| all.len() == 2));
    assert_eq!(children[0]["correlation_id"], "req-7");
    assert_eq!(children[1]["correlation_id"], untraced);
}

#[test]
fn odd_payloads_and_a_frozen_parent_and_exporter_hold_up_no_job() {
    let shop = Shop::plain();
    let address = format!("127.0.0.1:{}", free_port());
    let cluster = shop.start(&["--metrics-listen", &address, "-c5", "default"]);
    let frozen = [cluster.service("exporter"), cluster.pid()];
    frozen.into_iter().for_each(|pid| signal(pid, Signal::SIGSTOP));

    let odd = r#"{"class":"Hold","args":["odd"],"jid":7,"wrapped":"\udc00","enqueued_at":"soon"}"#;
    shop.redis.cli(&["LPUSH", "queue:default", odd]);
    let many = "for i = 1, 1500 do
        redis.call('LPUSH', 'queue:default', cjson.encode({class = 'Note', wrapped = 'Job' .. i, args = {i}}))
        end";
    shop.redis.cli(&["EVAL", many, "0"]);
    shop.wait_for_journal("done", 1500);

    frozen.into_iter().for_each(|pid| signal(pid, Signal::SIGCONT));
    until("the odd job alone", || matches!(&running(&cluster)[..], [job] if job.jid == "7"));
}

#[test]
fn a_jobs_subprocess_is_left_alone() {
    let shop = Shop::plain();
    let _cluster = shop.start(&["default"]);
    shop.enqueue("default", "Inspect", "view");
    let view = shop.wait_for_journal("done", 1).remove(0);
    assert_eq!(view["child"], "nil");
    for hidden in ["NOTIFY_SOCKET", "CLUSTER_REPORT_FILE"] {
        assert!(view["env"][hidden].is_null(), "{hidden}");
    }
}
