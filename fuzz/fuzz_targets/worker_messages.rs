//! Reports, a mold's events and job metrics: no message may make a counter go back.

#![no_main]

use cluster_protocol::job_metrics::{BUCKET_BOUNDS, Batch, JobMetrics};
use cluster_protocol::mold::Event;
use cluster_protocol::report::Report;

libfuzzer_sys::fuzz_target!(|message: &[u8]| {
    if let Ok(report) = serde_json::from_slice::<Report>(message) {
        let again: Report = serde_json::from_slice(&serde_json::to_vec(&report).unwrap()).unwrap();
        assert_eq!((again.running.len(), again.claims), (report.running.len(), report.claims));
    }
    if let Ok(event) = serde_json::from_slice::<Event>(message) {
        let written = serde_json::to_vec(&event).unwrap();
        assert_eq!(serde_json::from_slice::<Event>(&written).unwrap(), event);
    }
    let mut job_metrics = JobMetrics::default();
    let entries = serde_json::from_slice::<Batch>(message).unwrap_or_default().jobs;
    for entry in entries.iter().chain(&entries) {
        let total = job_metrics.of_class(&entry.queue, &entry.worker);
        let before = total.clone();
        total.merge(&entry.metrics);
        assert!(total.runs() >= before.runs() && total.dead >= before.dead);
        assert!(total.wait.sum.is_finite() && total.wait.sum >= before.wait.sum);
        assert!(total.wait.buckets.len() <= BUCKET_BOUNDS.len() + 1);
    }
});
