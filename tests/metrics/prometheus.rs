//! The dashboard, the alert rules and the docs, against real Prometheus and a working cluster.

use std::fs;

use cluster_test_support::{
    App, Process, Redis, Scrape, checkout, free_port, http_get, run, tool, until,
};
use serde_json::{Value, json};

use crate::jobs::{QUEUES, start_both_workers};

fn read(path: &str) -> String {
    fs::read_to_string(checkout().join(path)).unwrap()
}

fn start_prometheus(app: &App, target: u16) -> (Process, u16) {
    let scrape = json!({
        "job_name": "cluster",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [format!("127.0.0.1:{target}")]}],
    });
    let config = app.write("prometheus.yml", json!({"scrape_configs": [scrape]}).to_string());
    let port = free_port();
    let mut command = tool("prometheus");
    command.arg("--config.file").arg(config);
    command.arg("--storage.tsdb.path").arg(app.path().join("tsdb"));
    let prometheus = Process::spawn(command.arg(format!("--web.listen-address=127.0.0.1:{port}")));
    prometheus.wait_for_line("Server is ready");
    (prometheus, port)
}

/// Every query of the dashboard, with the variables filled in as Grafana would.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&read("packaging/grafana/dashboard.json")).unwrap();
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let targets = list(&dashboard["panels"]).into_iter().flat_map(|panel| list(&panel["targets"]));
    let of_panels = targets.map(|target| target["expr"].as_str().unwrap().to_owned());
    let of_variables = list(&dashboard["templating"]["list"]).into_iter().filter_map(|variable| {
        let arguments = variable["query"].as_str()?.strip_prefix("label_values(")?;
        let (series, label) = arguments.strip_suffix(')')?.rsplit_once(", ")?;
        Some(format!("count by ({label}) ({series})"))
    });
    let values =
        [("$__rate_interval", "1m"), ("$job", "cluster"), ("$instance", ".*"), ("$queue", ".*")];
    let fill =
        |query| values.iter().fold(query, |query: String, (name, to)| query.replace(name, to));
    of_panels.chain(of_variables).map(fill).collect()
}

fn has_data(prometheus: u16, query: &str) -> bool {
    let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let (status, body) = http_get(prometheus, &format!("/api/v1/query?query={encoded}"));
    assert_eq!(status, 200, "{query}: {body}");
    let answer: Value = serde_json::from_str(&body).unwrap();
    answer["data"]["result"].as_array().unwrap().iter().any(|series| series["value"][1] != "NaN")
}

fn metric_names(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !(c.is_ascii_alphanumeric() || "_:".contains(c)));
    words.filter(|word| word.starts_with("sidekiq_") || word.starts_with("cluster_"))
}

#[test]
fn every_query_has_data_and_every_name_is_documented() {
    let redis = Redis::start();
    let (app, _cluster, port) = start_both_workers(&redis);
    let (_prometheus, prometheus) = start_prometheus(&app, port);
    app.ctl(&["pause", "parked"]).succeeds();
    redis.enqueue("parked", "Note", json!(["n"]));

    let queries = dashboard_queries();
    assert!(queries.len() > 30, "{queries:?}");
    for query in &queries {
        until(&format!("data for {query}"), || {
            // Rates and quantiles need jobs to finish between two scrapes.
            QUEUES.iter().for_each(|queue| drop(redis.enqueue(queue, "Note", json!(["n"]))));
            has_data(prometheus, query)
        });
    }
    for name in metric_names(&read("packaging/prometheus/alerts.yml")) {
        until(&format!("data for {name}"), || has_data(prometheus, name));
    }

    let (scrape, docs) = (Scrape::when(port, "cluster_redis_up", 1.0), read("docs/metrics.md"));
    let types = scrape.0.lines().filter(|line| line.starts_with("# TYPE"));
    let mut served: Vec<&str> = types.flat_map(metric_names).collect();
    let mut documented: Vec<&str> = metric_names(&docs).collect();
    served.sort_unstable();
    documented.sort_unstable();
    documented.dedup();
    assert_eq!(served, documented);
}

#[test]
fn the_alert_rules_fire_when_they_should() {
    let mut promtool = tool("promtool");
    promtool.current_dir(checkout().join("packaging/prometheus"));
    run(promtool.args(["test", "rules", "alerts_test.yml"])).succeeds();
}
