//! The unit, checked by systemd's own tools and then followed by hand. `packaging/systemd/try`
//! runs it under a live systemd.

use std::io::{BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use cluster_test_support::{App, PATIENCE, Process, app, run, tool};
use serde_json::Value;

use crate::{binaries, packaged, read_packaged};

fn setting(name: &str) -> String {
    let unit = read_packaged("systemd/cluster.service");
    unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap().to_owned()
}

/// One of the unit's commands, with the environment that systemd would give it.
fn command(app: &App, name: &str) -> std::process::Command {
    let line = setting(name);
    let mut words = line.strip_prefix("/usr/bin/").unwrap().split(' ');
    let mut command = app.command(words.next().unwrap());
    command.args(words).env("STATE_DIRECTORY", app.state_dir().path());
    command.env("CLUSTER_CONFIG", packaged("etc/cluster.toml"));
    let variables = read_packaged("etc/cluster.env");
    let assignments = variables.lines().filter(|line| !line.starts_with('#'));
    command.envs(assignments.filter_map(|line| line.split_once('=')));
    command
}

#[test]
fn systemd_finds_no_fault_in_the_unit_and_little_exposure() {
    let app = app!();
    let here = format!("={}/", binaries().display());
    let unit = read_packaged("systemd/cluster.service").replace("=/usr/bin/", &here);
    let unit = unit.replace("/usr/libexec/cluster", packaged("systemd").to_str().unwrap());
    let unit = app.write("cluster.service", unit);

    let verified = run(tool("systemd-analyze").args(["verify", "--man=no"]).arg(&unit));
    // An unknown key is only a warning.
    assert!(!verified.stderr.contains("cluster.service"), "{verified:#?}");
    verified.succeeds();
    let security = ["security", "--offline=true", "--threshold=25"];
    run(tool("systemd-analyze").args(security).arg(&unit)).succeeds();
}

#[test]
fn the_units_commands_start_with_the_memory_limit_and_reload_in_place() {
    let app = app!();
    let start = &mut command(&app, "ExecStart");
    let mut cluster = app.launch(start.args(["--metrics-listen", "off"])).ready();
    let limit = cluster.status().groups[0].memory_limit.unwrap();
    assert_eq!(limit.soft_bytes, Some(2_000_000 * 1024));

    let before = cluster.workers();
    run(&mut command(&app, "ExecReload")).succeeds();
    assert_ne!(cluster.workers(), before);
    assert!(cluster.stop().success());
}

#[test]
fn lines_carry_a_priority_only_if_stderr_is_the_stream_that_systemd_named() {
    for (is_journal, expected) in [(true, ["<6>", "<3>"]), (false, ["", ""])] {
        let (app, (ours, theirs)) = (app!(), UnixStream::pair().unwrap());
        let named = nix::sys::stat::fstat(if is_journal { &theirs } else { &ours }).unwrap();
        let mut command = app.cluster(&["default", "--", "false"]);
        command.env("JOURNAL_STREAM", format!("{}:{}", named.st_dev, named.st_ino));
        let mut cluster = Process::spawn_as_is(command.stderr(OwnedFd::from(theirs)));
        drop(command);

        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        let lines: Vec<String> = BufReader::new(ours).lines().map(Result::unwrap).collect();
        let prefix_of = |severity: &str| {
            let mut parts = lines.iter().map(|line| line.split_at(line.find('{').unwrap()));
            let is_it = |json| serde_json::from_str::<Value>(json).unwrap()["severity"] == severity;
            parts.find(|(_, json)| is_it(*json)).unwrap_or_else(|| panic!("{lines:#?}")).0
        };
        assert_eq!(["INFO", "ERROR"].map(prefix_of), expected);
        assert_eq!(cluster.wait().code(), Some(1));
    }
}
