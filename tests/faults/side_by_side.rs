//! Gives each run a copy of this test in namespaces of its own, where it has no route to anywhere,
//! may mount what it likes, and takes all its processes with it when it ends.

use std::fs::{self, File};
use std::path::Path;
use std::process::Stdio;
use std::sync::Mutex;

use cluster_test_support::tool;

use crate::run::Run;
use crate::summary::Summary;

const RUN_VARIABLE: &str = "FAULT_RUN_IN_NAMESPACES";
const TEST: &str = "no_job_is_lost_and_no_limit_exceeded_under_faults";

/// The run that this process was started for, if it is such a copy.
pub(crate) fn assigned_run() -> Option<Run> {
    let text = std::env::var(RUN_VARIABLE).ok()?;
    assert_eq!(std::os::unix::process::parent_id(), 1, "{RUN_VARIABLE} is not for you to set");
    let (seed, steps) = serde_json::from_str(&text).unwrap();
    Some(Run { seed, steps })
}

pub(crate) fn perform(runs: &[Run], at_once: u64) -> Summary {
    let (waiting, total) = (Mutex::new(runs.iter()), Mutex::new(Summary::default()));
    let next = || waiting.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..at_once {
            scope.spawn(|| {
                while let Some(run) = next() {
                    let summary = perform_in_namespaces(run);
                    total.lock().unwrap().add(summary);
                }
            });
        }
    });
    total.into_inner().unwrap()
}

fn perform_in_namespaces(run: &Run) -> Summary {
    let name = format!("fault-run-{}-{}-{}.log", std::process::id(), run.seed, run.steps.start);
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let (log, scratch) = (File::create(&path).unwrap(), tempfile::tempdir().unwrap());

    let mut command = tool("unshare");
    if !nix::unistd::geteuid().is_root() {
        command.arg("--map-root-user");
    }
    command.args(["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    // The shell is there to be PID 1, and to reap what killed parents leave.
    command.args(["sh", "-c", "\"$@\"; exit", "sh"]).arg(std::env::current_exe().unwrap());
    command.args(["--exact", TEST, "--nocapture", "--quiet"]).env("TMPDIR", scratch.path());
    command.env(RUN_VARIABLE, serde_json::to_string(&(run.seed, &run.steps)).unwrap());
    command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
    let status = command.status().unwrap();

    let output = String::from_utf8_lossy(&fs::read(&path).unwrap()).into_owned();
    let mut summary = output.lines().find_map(Summary::from_line).unwrap_or_default();
    if !status.success() && summary.failures.is_empty() {
        let is_before = |line: &&str| !line.contains("panicked") && !line.starts_with("unshare:");
        let reason: Vec<&str> = output.lines().skip_while(is_before).take(2).collect();
        summary.failures.push(format!("the run broke off: {}", reason.join(" ")));
    }
    for failure in &mut summary.failures {
        *failure = format!("seed {}: {failure}", run.seed);
    }
    if summary.failures.is_empty() {
        println!("seed {}: passed {} faults", run.seed, run.steps.end - run.steps.start);
        fs::remove_file(path).unwrap();
    } else {
        println!("{}\n  Its faults, logs and journal: {}", summary.failures[0], path.display());
    }
    summary
}
