//! How long `cluster --list-queues` takes, from exec to exit, on catalogs in GitLab's format.
//!
//! The groups are a selector and `*`. The peer is Ruby doing no more than loading the same file and
//! printing its names, which is where sidekiq-cluster starts. Each figure is a median.

use std::fmt::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use cluster_bench::{app, heading, median, millis, row, verdict};
use cluster_test_support::tool;

const RUBY: &str = "puts YAML.load_file('queues.yml').map { |queue| queue[:name] }.sort";

fn main() {
    let app = app();
    heading(&["Queues", "cluster", "Ruby, loading the file", "Target"]);
    let mut first = None;
    for queues in [1_000, 10_000] {
        app.write("queues.yml", catalog(queues));
        let groups = ["urgency=high&resource_boundary!=cpu", "*"];
        let mut cluster = app.cluster(&["--list-queues", "--catalog", "queues.yml"]);
        let ours = time(cluster.args(groups), 21, queues + queues / 4);
        let ruby =
            time(tool("ruby").args(["-ryaml", "-e", RUBY]).current_dir(app.path()), 5, queues);
        let growth = ours.div_duration_f64(*first.get_or_insert(ours));
        let target = match queues {
            1_000 => verdict("under 30 ms", ours < Duration::from_millis(30)),
            _ => verdict(&format!("about 10 times that ({growth:.1})"), growth < 12.0),
        };
        row(&[&queues, &millis(ours), &millis(ruby), &target]);
    }
}

fn time(command: &mut Command, runs: usize, lines: usize) -> Duration {
    let run = |_| {
        let start = Instant::now();
        let output = command.output().unwrap();
        let elapsed = start.elapsed();
        assert_eq!(String::from_utf8_lossy(&output.stdout).lines().count(), lines, "{command:?}");
        elapsed
    };
    median((0..runs).map(run).collect())
}

/// A quarter of the queues are urgent and not bound by the CPU.
fn catalog(queues: usize) -> String {
    (0..queues).fold("---\n".to_owned(), |mut yaml, n| {
        let (urgency, boundary) = (["high", "low"][n % 2], ["cpu", "unknown"][n / 2 % 2]);
        let _ = write!(
            yaml,
            "- :name: namespace_{0}:process_records_{n}\n  \
             :worker_name: Namespace{0}::ProcessRecords{n}Worker\n  \
             :feature_category: :category_{0}\n  \
             :has_external_dependencies:\n  \
             :urgency: :{urgency}\n  \
             :resource_boundary: :{boundary}\n  \
             :weight: 1\n  \
             :idempotent: true\n  \
             :tags:\n  \
             - :needs_own_queue\n",
            n % 40
        );
        yaml
    })
}
