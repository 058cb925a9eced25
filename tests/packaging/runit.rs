//! The service under real `runsv`.

use cluster_protocol::control;
use cluster_test_support::{App, PATIENCE, Process, Signal, app, run, signal, tool, until};

use crate::{binaries, packaged};

const CONFIG: &str = r#"
metrics.listen = "off"
concurrency = 3
group = [{ queues = "default" }, { queues = "other" }]
job.Hold.command = ["./hold"]
"#;

const HOLD: &str = r#"#!/bin/sh
job=$(grep -o 'job-[0-9]')
echo "$job" >>started
until [ -e release ]; do sleep 0.05; done
echo "$job" >>done
"#;

fn supervise() -> (App, Process) {
    let app = app!();
    app.copy_from("packaging/runit");
    app.write("cluster.toml", CONFIG);
    app.write("hold", HOLD);
    let (here, environment) = (app.path().display(), packaged("etc/cluster.env"));
    let settings = format!(
        "user= directory='{here}' environment_file={environment:?} log_directory='{here}/logs'
         export CLUSTER_STATE_DIR='{here}/.cluster' PATH={:?}:$PATH",
        binaries(),
    );
    app.write("settings", settings);
    let mut runsv = tool("runsv");
    runsv.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
    let runsv = Process::spawn(runsv.arg(app.path()));
    until("runsv", || run(tool("sv").arg("status").arg(app.path())).status.success());
    sv(&app, "start");
    (app, runsv)
}

#[track_caller]
fn sv(app: &App, verb: &str) {
    run(tool("sv").args(["-w", "80", verb]).arg(app.path())).succeeds();
}

fn status(app: &App) -> control::Status {
    control::status(&app.state_dir(), PATIENCE).unwrap()
}

#[test]
fn a_killed_worker_ends_the_cluster_which_comes_back_with_every_job() {
    let (app, _runsv) = supervise();
    let first = status(&app);
    assert_eq!(first.state, control::ClusterState::Running, "the check script waits for this");
    for job in 1..=5 {
        app.ctl(&["enqueue", "Hold", &format!(r#"["job-{job}"]"#)]).succeeds();
    }
    until("three running jobs", || app.read("started").lines().count() == 3);

    signal(first.workers[0].pid.unwrap(), Signal::SIGKILL);
    until("their second start", || app.read("started").lines().count() == 6);
    sv(&app, "check");
    assert_ne!(status(&app).pid, first.pid);
    app.write("release", "");
    until("five finished jobs", || app.read("done").lines().count() == 5);
    let mut done: Vec<_> = app.read("done").lines().map(str::to_owned).collect();
    done.sort();
    assert_eq!(done, ["job-1", "job-2", "job-3", "job-4", "job-5"]);

    sv(&app, "stop");
    until("the log", || app.read("logs/current").matches("cluster stopped").count() == 2);
    assert!(!run(std::process::Command::new("./check").current_dir(app.path())).status.success());
}

#[test]
fn reload_replaces_the_workers_and_keeps_the_parent() {
    let (app, _runsv) = supervise();
    let before = status(&app);
    sv(&app, "reload");
    until("new workers", || {
        status(&app).workers.iter().all(|new| before.workers.iter().all(|old| old.pid != new.pid))
    });
    assert_eq!(status(&app).pid, before.pid);
}
