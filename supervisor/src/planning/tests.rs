//! The parts of a plan that no command prints.

use clap::Parser;
use nix::sys::signal::{SIGTSTP, SIGUSR1};

use super::*;
use crate::plan::{Group, Ready};

fn groups(config: &str) -> Vec<Group> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    let args = Args::parse_from(["cluster", "-C", file.path().to_str().unwrap()]);
    UncheckedPlan::new(&args, Purpose::Start).unwrap().plan.groups
}

#[test]
fn groups_that_load_the_same_app_share_a_mold_sized_for_the_largest() {
    let groups = groups(
        "worker = 'sidekiq'\nstart = 'fork'\n\
         queue = [{ name = 'a', feature_category = 'x' }, { name = 'b', feature_category = 'y' }]\n\
         [[group]]\nqueues = 'a'\n\
         [[group]]\nqueues = 'b'\nconcurrency = 20\n\
         [[group]]\nqueues = 'c'\nbundler_groups = ['default', 'heavy']\n\
         [[group]]\nqueues = 'd'\nenv.FLAVOUR = 'other'\n\
         [[group]]\nqueues = 'e'\nstart = 'spawn'",
    );
    let sharing: Vec<bool> = groups.iter().map(|group| group.mold == groups[0].mold).collect();
    assert_eq!(sharing, [true, true, false, false, false]);
    assert!(groups[4].mold.is_none());

    let mold = groups[0].mold.as_ref().unwrap();
    assert_eq!(mold.command[..2], ["sidekiq", "-c20"]);
    assert_eq!(mold.env["CLUSTER_FEATURE_CATEGORIES"], "x,y");
    assert_eq!(groups[0].env["CLUSTER_FEATURE_CATEGORIES"], "x");
    let launcher = groups[2].mold.as_ref().unwrap().launcher.as_ref().unwrap();
    assert_eq!(launcher.bundler_groups, ["default", "heavy"]);
}

#[test]
fn a_plain_command_is_not_expected_to_speak_sidekiq() {
    let groups = groups(
        "[[group]]\nqueues = 'a'\nworker = 'builtin'\n\
         [[group]]\nqueues = 'a'\ncommand = 'plain'\n\
         [[group]]\nqueues = 'a'\ncommand = 'plain'\nstart = 'fork'\nquiet_signal = 'USR1'",
    );
    let seen = groups.iter().map(|group| (group.name.as_str(), group.ready, group.quiet_signal));
    let expected = [
        ("a", Ready::Notify, Some(SIGTSTP as i32)),
        ("a-2", Ready::Started, None),
        ("a-3", Ready::Notify, Some(SIGUSR1 as i32)),
    ];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
}

#[test]
fn deadlines_follow_the_timeout_and_the_interval() {
    for (config, drain, hang) in [
        ("", 25, Some(60)),
        ("timeout = 7\ninterval = 0.1", 7, Some(5)),
        ("drain_timeout = '1h'\nhang_timeout = 0", 3600, None),
    ] {
        let group = groups(&format!("{config}\n[[group]]\nqueues = 'a'")).remove(0);
        assert_eq!(group.drain_timeout.unwrap_or(group.timeout).as_secs(), drain, "{config}");
        assert_eq!(group.hang_timeout.map(|timeout| timeout.as_secs()), hang, "{config}");
    }
}

#[test]
fn gitlabs_variables_set_the_watchdogs_clocks() {
    for (variables, expected) in [
        ("", (900, 3, 30, false)),
        ("SIDEKIQ_MAXMEM_MB = 100", (0, 3, 30, false)),
        (
            "SIDEKIQ_MEMORY_KILLER_GRACE_TIME = 4\nSIDEKIQ_MEMORY_KILLER_CHECK_INTERVAL = 5\n\
             SIDEKIQ_MEMORY_KILLER_SHUTDOWN_WAIT = 6\nSIDEKIQ_DAEMON_MEMORY_KILLER = 0",
            (4, 5, 6, true),
        ),
    ] {
        let dog = groups(&format!("[[group]]\nqueues = 'a'\n[group.env]\n{variables}"))[0].watchdog;
        let seconds = [dog.grace_time, dog.check_interval, dog.shutdown_wait].map(|d| d.as_secs());
        assert_eq!(
            (seconds[0], seconds[1], seconds[2], dog.check_after_jobs),
            expected,
            "{variables}"
        );
    }
}
