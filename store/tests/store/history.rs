//! History, as several hosts write it.

use std::collections::BTreeMap;
use std::time::Duration;

use cluster_protocol::job_metrics::{JobMetrics, OTHER};
use cluster_store::history::{self, RecentRuns, Recording, Share, Span};
use cluster_store::{keys, now};
use cluster_test_support::Redis;
use serde_json::json;

use crate::rig::connect;

#[test]
fn the_runs_of_all_hosts_add_up_and_beyond_a_bound_are_counted_together() {
    let redis = Redis::start();
    let mut connection = connect(&redis);
    for (host, milliseconds, leak) in [("a", 10, 500), ("b", 1000, 900)] {
        let mut runs = JobMetrics::default();
        for _ in 0..10 {
            let (own, time) = (runs.of_class("q", "Export"), Duration::from_millis(milliseconds));
            own.done.duration.observe(time);
            own.time_steps.observe(time);
        }
        for n in 0..900 {
            runs.of_class(&format!("{host}{n}"), "Rare").fail.duration.observe(Duration::ZERO);
        }
        let leaks = BTreeMap::from([("Export".to_owned(), leak)]);
        Recording::begin(&mut connection).unwrap().runs(runs.entries(), &leaks).unwrap();
    }
    let mut recent = RecentRuns::default();
    history::recent_runs(&mut connection, 60, |_| true, &mut recent).unwrap();
    let [export, rare, other] = ["Export", "Rare", OTHER].map(|class| &recent.by_class[class]);
    assert_eq!((export.runs, export.leak, rare.failed + other.failed), (20, Some(900), 1800));
    let tenths = [0.5, 0.95].map(|share| export.times.quantile(share).unwrap().log10().round());
    assert_eq!(tenths, [-2.0, 0.0]);
    for key in redis.cli(&["KEYS", "*"]).lines() {
        let most = if key.contains("runs") { 501 } else { 100 };
        assert!(redis.count(&["HLEN", key]) <= most && redis.count(&["TTL", key]) > 0, "{key}");
    }
}

#[test]
fn throughput_is_the_growth_of_sidekiqs_counters_and_knows_gaps_and_resets() {
    let redis = Redis::start();
    let start = now() as u64 / 60 * 60 - 1200;
    for (minute, first, last) in [(0, 100, 650), (1, 1000, 1250), (5, 9000, 9110), (6, 0, 60)] {
        let at = start + minute * 60;
        let totals =
            json!({ "<time": at, ">time": at + 55, "<processed": first, ">processed": last });
        redis.cli(&["HSET", &keys::history(60, at), "totals", &totals.to_string()]);
    }
    redis.cli(&["SET", &keys::history(60, start + 180), "damaged"]);
    let points = history::points(&mut connect(&redis), Span::Minute, 60, &Share::All).unwrap();
    let rates = Vec::from_iter(points.iter().map(|point| ((point.at - start) / 60, point.runs)));
    assert_eq!(rates, [(0, 10.0), (1, 10.0), (5, 2.0), (6, 0.0)]);
}
