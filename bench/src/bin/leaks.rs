//! Whether the job class that leaks is named, and none when none does.
//!
//! Each run is a cluster of four forked Sidekiq workers with ten threads each, on
//! `tests/ruby/fixtures/leaks.rb`: ten classes in an even random mix, of which one keeps 50 KB a run
//! or nothing, and another allocates up to 8 MB and keeps nothing. `clusterctl memory` is read after
//! 200 samples. Runs go side by side; the argument is how many there are of each kind (10).

use std::thread::sleep;
use std::time::Duration;

use cluster_bench::{heading, row, verdict};
use cluster_protocol::leaks::{Estimate, Estimates};
use cluster_test_support::{Redis, checkout};

const LEAK: u64 = 50 << 10;
const SAMPLES: usize = 200;
const SIDE_BY_SIDE: usize = 10;

fn main() {
    let runs: usize = std::env::args().nth(1).map_or(10, |runs| runs.parse().expect("a number"));
    heading(&["Kept a run", "Leaker named first", "Another named", "Estimates", "Target"]);
    for leak in [LEAK, 0] {
        let mut estimates = Vec::new();
        while estimates.len() < runs {
            let batch = 0..SIDE_BY_SIDE.min(runs - estimates.len());
            let threads = Vec::from_iter(batch.map(|_| std::thread::spawn(move || run(leak))));
            estimates.extend(threads.into_iter().map(|thread| thread.join().expect("a run")));
        }
        let is_leaker = |class: &str| leak > 0 && class == "Leaks::Leaker";
        let firsts = estimates.iter().filter_map(|estimate| estimate.classes.first());
        let right = firsts.filter(|first| is_leaker(&first.class));
        let mut sizes = Vec::from_iter(right.map(|first| first.bytes_per_run as f64 / 1024.0));
        sizes.sort_by(f64::total_cmp);
        let wrong = estimates.iter().filter(|it| it.classes.iter().any(|it| !is_leaker(&it.class)));
        let wrong = wrong.count();
        let range = sizes.first().zip(sizes.last()).map(|(a, b)| format!("{a:.1} to {b:.1} KB"));
        let target = match leak {
            0 => verdict("none named", wrong == 0),
            _ => verdict("9 of 10", sizes.len() * 10 >= runs * 9),
        };
        let [right, wrong] = [sizes.len(), wrong].map(|count| format!("{count} of {runs}"));
        row(&[&format!("{} KB", leak >> 10), &right, &wrong, &range.unwrap_or_default(), &target]);
    }
}

fn run(leak: u64) -> Estimate {
    let (app, redis) = (cluster_bench::app(), Redis::start());
    app.write("cluster.toml", format!("env.LEAK_BYTES = {leak}\nmemory.find_leaks = true"));
    let jobs = checkout().join("tests/ruby/fixtures/leaks.rb");
    let (url, port) = (redis.url(), cluster_test_support::free_port().to_string());
    let places = ["-r", &jobs.to_string_lossy(), "--redis-url", &url, "--metrics-listen", &port];
    let _cluster =
        app.start(&[&places[..], &["--start=fork", "--processes=4", "-c10", "default"]].concat());
    redis.enqueue_numbered("default", "Leaks::Plain0", 60);
    loop {
        sleep(Duration::from_secs(1));
        let shown = app.ctl(&["--json", "memory"]).succeeds();
        let estimates: Estimates = serde_json::from_str(&shown).expect("estimates");
        if let Some(estimate) = estimates.into_values().find(|it| it.samples >= SAMPLES) {
            return estimate;
        }
    }
}
