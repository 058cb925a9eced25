//! `scripts/demo`, which also runs every example job.

use std::path::Path;
use std::process::Command;

use cluster_test_support::{Process, Signal, checkout, free_port, run};

fn demo(arguments: &[&str]) -> Command {
    let mut demo = Command::new(checkout().join("scripts/demo"));
    demo.args(arguments).args(["--", "--metrics-listen", &format!("127.0.0.1:{}", free_port())]);
    demo.env("DEMO_BINARIES", Path::new(env!("CARGO_BIN_EXE_cluster")).parent().unwrap());
    demo
}

#[test]
fn each_example_works_its_jobs_and_stops_by_itself() {
    for arguments in [&["--once"][..], &["sidekiq", "--once"]] {
        let output = run(&mut demo(arguments)).succeeds();
        for expected in
            ["welcomed user1@", "counted 4 words", "digest to team 1", "cluster stopped"]
        {
            assert!(output.contains(expected), "{arguments:?} lacks {expected:?}:\n{output}");
        }
    }
}

#[test]
fn the_demo_goes_on_until_it_is_interrupted() {
    let mut demo = Process::spawn(&mut demo(&[]));
    demo.wait_for_line("digest to team 2");
    demo.signal(Signal::SIGINT);
    assert!(demo.wait().success());
    assert_eq!(demo.family(), [0; 0]);
}
