//! The command lines of workers.

use std::thread::available_parallelism;

use cluster_test_support::{app, run, tool};

use crate::dryrun;

#[test]
fn sidekiq_is_started_as_sidekiq_cluster_starts_it() {
    let app = app!();
    app.write("Gemfile", "");
    assert_eq!(
        dryrun(&app, &["a,b", "-e", "production", "c,c", "-t", "9"]),
        "bundle exec sidekiq -c3 -eproduction -t9 -gqueues:a,b -qa,1 -qb,1\n\
         bundle exec sidekiq -c3 -eproduction -t9 '-gqueues:c (2)' -qc,2\n"
    );
}

#[test]
fn the_worker_is_sidekiq_only_for_a_ruby_app() {
    let app = app!();
    app.write("app.rb", "");
    app.write("rails/Gemfile", "");
    let flags = "-c2 -edevelopment -t25 -gqueues:a";
    let builtin = format!("{} {flags} -qa,1\n", env!("CARGO_BIN_EXE_cluster-worker"));
    assert_eq!(dryrun(&app, &["a"]), builtin);
    assert_eq!(dryrun(&app, &["a", "-r", "app.rb"]), "sidekiq -c2 -gqueues:a -r./app.rb -qa,1\n");
    assert!(dryrun(&app, &["a", "-r", "rails"]).starts_with("bundle exec sidekiq "));
    assert_eq!(dryrun(&app, &["a", "-r", "rails", "--worker", "builtin"]), builtin);
    let own = dryrun(&app, &["a", "--worker", "builtin", "--", "./mine"]);
    assert_eq!(own, format!("./mine {flags} -qa,1\n"));
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_config() {
    let app = app!();
    app.write("cluster.toml", "environment = 'file'\nprocesses = 4");
    for (flags, variables, environment, processes) in [
        (&["-e", "flag", "--processes", "2"][..], ["variable", "3"], "flag", 2),
        (&[], ["variable", "3"], "variable", 3),
        (&[], ["variable", "0.0001"], "variable", 1),
        (&[], ["", ""], "file", 4),
    ] {
        let mut command = app.cluster(&[&["-d", "a"], flags].concat());
        let shown = run(command.envs(["RAILS_ENV", "SIDEKIQ_COUNT"].into_iter().zip(variables)));
        let shown = shown.succeeds();
        assert_eq!(shown.matches(&format!(" -e{environment} ")).count(), processes, "{shown}");
    }
}

#[test]
fn a_shell_reads_a_dry_run_back_unchanged() {
    let words = ["printf", "[%s]", "two words", "it's", "$HOME;*", "", "a\nb", "{queues}"];
    let line = dryrun(&app!(), &[&["a,b", "--"], &words[..]].concat());
    assert_eq!(line.lines().count(), 1);
    let printed = run(tool("bash").args(["-c", &line])).succeeds();
    assert_eq!(printed, "[two words][it's][$HOME;*][][a\nb][a,b]");
}

/// The quota is shown to `cluster` in a mount namespace, so no real cgroup has to be delegated.
#[test]
fn auto_processes_follow_the_cpu_quota() {
    let v1 = "echo 1:cpu:/ >own; mkdir $root/cpu; echo $1 >$root/cpu/cpu.cfs_quota_us
              echo 100000 >$root/cpu/cpu.cfs_period_us";
    let v2 = "echo 0::/ >own; echo cpu >$root/cgroup.controllers; echo $1 100000 >$root/cpu.max";
    let app = app!();
    for layout in [v1, v2] {
        let script = format!(
            "root=/sys/fs/cgroup; mount -t tmpfs none $root; {layout}
             mount --bind own /proc/$$/cgroup; exec \"$0\" -d --processes auto a"
        );
        for (quota, workers) in
            [("200000", available_parallelism().unwrap().get().min(2)), ("25000", 1)]
        {
            let mut command = tool("unshare");
            command.args(["--map-root-user", "--mount", "sh", "-ec", &script]);
            command.args([env!("CARGO_BIN_EXE_cluster"), quota]).current_dir(app.path());
            assert_eq!(run(&mut command).succeeds().lines().count(), workers, "{quota} {layout}");
        }
    }
}
