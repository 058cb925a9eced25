//! The parent's cost and reflexes, beside supervisord (8 children) and runsv (1 child).
//!
//! Workers are this program, which sends a timestamp when it starts and when it gets TERM.
//! `cluster` runs with its exporter and a catalog of 1,000 queues.
//!
//! - Idle: memory from `/proc/PID/status` and context switches of all threads over 10 s.
//! - Replacing: from KILL to the replacement's timestamp, for a child that has run over a second.
//! - Teardown: from KILL to the timestamp of the last of the seven siblings.
//! - Watching: the parent's `schedstat` time over 15 s, with 64 workers checked every 3 s.

use std::os::unix::net::UnixDatagram;
use std::thread::sleep;
use std::time::Duration;

use cluster_bench::{heading, median, megabytes, millis, row, verdict};
use cluster_protocol::report::monotonic_now;
use cluster_protocol::usage;
use cluster_test_support::{App, Cluster, PATIENCE, Process, Signal, free_port, signal, tool};
use nix::sys::signal::SigSet;

const WORKERS: usize = 8;
const IDLE_TIME: Duration = Duration::from_secs(10);
const WATCH_TIME: Duration = Duration::from_secs(15);
/// runsv and supervisord hold back the replacement of a child that ran for under a second.
const RUN_IN: Duration = Duration::from_millis(1500);

fn main() {
    if let Some(socket) =
        std::env::args().nth(2).filter(|_| std::env::args().nth(1).as_deref() == Some("worker"))
    {
        return work(&socket);
    }
    let (ours, supervisord, runsv) = (Site::new(), Site::new(), Site::new());
    let cluster = ours.cluster(WORKERS, "on_exit = 'restart'");
    let (supervisord_process, runsv_process) = (supervisord.supervisord(), runsv.runsv());
    let workers = [ours.starts(WORKERS), supervisord.starts(WORKERS), runsv.starts(1)];
    sleep(RUN_IN);

    let [idle, idle_supervisord, idle_runsv] =
        idle([cluster.pid(), supervisord_process.pid(), runsv_process.pid()]);
    let guard = usage::memory(cluster.service("guard")).expect("the guard");
    let replace = median(workers[0].iter().map(|pid| ours.replace(*pid).0).collect());
    let replace_supervisord =
        median(workers[1][..3].iter().map(|pid| supervisord.replace(*pid).0).collect());
    let mut child = workers[2][0];
    let replace_runsv = median(Vec::from_iter((0..WORKERS).map(|_| {
        sleep(RUN_IN);
        let took;
        (took, child) = runsv.replace(child);
        took
    })));
    drop((cluster, supervisord_process, runsv_process));

    heading(&["", "cluster", "supervisord", "runsv", "Target"]);
    let all = [&idle, &idle_supervisord, &idle_runsv];
    let show =
        |name: &str, [a, b, c]: [String; 3], target: String| row(&[&name, &a, &b, &c, &target]);
    show(
        "RSS",
        all.map(|i| megabytes(i.rss)),
        verdict("a fifth of supervisord's", idle.rss * 5 <= idle_supervisord.rss),
    );
    show(
        "Anonymous memory",
        all.map(|i| megabytes(i.anonymous)),
        verdict("1 MB", idle.anonymous <= 1 << 20),
    );
    show(
        "Wake-ups in 10 s",
        all.map(|i| i.switches.to_string()),
        verdict("none", idle.switches == 0),
    );
    show(
        "Replace a killed worker",
        [replace, replace_supervisord, replace_runsv].map(millis),
        verdict("twice runsv's", replace <= replace_runsv * 2),
    );

    let alone = |figure: String| [figure, String::new(), String::new()];
    let teardown = median((0..9).map(|_| teardown()).collect());
    show(
        "TERM to siblings after a death",
        alone(millis(teardown)),
        verdict("10 ms", teardown <= Duration::from_millis(10)),
    );
    let share = watching();
    show(
        "Watching 64 workers",
        alone(format!("{share:.3}% of a core")),
        verdict("0.2%", share < 0.2),
    );
    show("The guard's private memory", alone(megabytes(guard.uss)), String::new());
}

fn work(socket: &str) {
    let term = SigSet::from(Signal::SIGTERM);
    term.thread_block().expect("a signal mask");
    let stamp = || {
        let message = format!("{} {}", std::process::id(), monotonic_now().as_nanos());
        let _ =
            UnixDatagram::unbound().and_then(|sender| sender.send_to(message.as_bytes(), socket));
    };
    stamp();
    term.wait().expect("TERM");
    stamp();
}

/// A directory for one supervisor, and the socket that its workers write to.
struct Site {
    app: App,
    stamps: UnixDatagram,
    worker: String,
}

impl Site {
    fn new() -> Self {
        let app = cluster_bench::app();
        let socket = app.path().join("stamps");
        let stamps = UnixDatagram::bind(&socket).expect("a socket");
        stamps.set_read_timeout(Some(PATIENCE)).expect("a timeout");
        let program = std::env::current_exe().expect("our own path");
        // The same script for all three, since runsv can run nothing else.
        let script =
            format!("#!/bin/sh\nexec '{}' worker '{}'\n", program.display(), socket.display());
        let worker = app.write("service/run", script).display().to_string();
        Self { app, stamps, worker }
    }

    fn cluster(&self, workers: usize, config: &str) -> Cluster {
        let queues: Vec<String> =
            (0..1000).map(|n| format!("- :name: queue_{n}\n  :urgency: :low\n")).collect();
        self.app.write("queues.yml", queues.concat());
        self.app.write(
            "cluster.toml",
            format!("catalog = 'queues.yml'\nprocesses = {workers}\n{config}"),
        );
        self.app.start(&[
            &format!("--metrics-listen=127.0.0.1:{}", free_port()),
            "*",
            "--",
            &self.worker,
        ])
    }

    fn supervisord(&self) -> Process {
        let program =
            format!("command={}\nnumprocs={WORKERS}\nprocess_name=%(process_num)s", self.worker);
        let logs = format!("childlogdir={}", self.app.path().display());
        let config = format!(
            "[supervisord]\nnodaemon=true\n{logs}\n[program:work]\nautorestart=true\n{program}\n"
        );
        let config = self.app.write("supervisord.conf", config);
        Process::spawn(tool("supervisord").arg("-c").arg(config).current_dir(self.app.path()))
    }

    fn runsv(&self) -> Process {
        Process::spawn(tool("runsv").arg(self.app.path().join("service")))
    }

    fn stamp(&self) -> (i32, Duration) {
        let mut buffer = [0; 64];
        let length = self.stamps.recv(&mut buffer).expect("a worker's timestamp");
        let text = String::from_utf8_lossy(&buffer[..length]);
        let (pid, nanos) = text.split_once(' ').expect("two numbers");
        (pid.parse().expect("a pid"), Duration::from_nanos(nanos.parse().expect("a time")))
    }

    fn starts(&self, count: usize) -> Vec<i32> {
        (0..count).map(|_| self.stamp().0).collect()
    }

    /// How long the replacement took, and its pid.
    fn replace(&self, pid: i32) -> (Duration, i32) {
        sleep(Duration::from_millis(200));
        let killed_at = monotonic_now();
        signal(pid, Signal::SIGKILL);
        let (replacement, started_at) = self.stamp();
        (started_at - killed_at, replacement)
    }
}

struct Idle {
    rss: u64,
    anonymous: u64,
    switches: u64,
}

fn idle(pids: [i32; 3]) -> [Idle; 3] {
    let look = |pid: i32| {
        let process = procfs::process::Process::new(pid).expect("a supervisor");
        let threads = process.tasks().expect("threads").flatten().flat_map(|task| task.status());
        let switches =
            threads.flat_map(|s| [s.voluntary_ctxt_switches, s.nonvoluntary_ctxt_switches]);
        let status = process.status().expect("a status");
        let bytes = |kilobytes: Option<u64>| kilobytes.expect("a size") << 10;
        Idle {
            rss: bytes(status.vmrss),
            anonymous: bytes(status.rssanon),
            switches: switches.flatten().sum(),
        }
    };
    let before = pids.map(look);
    sleep(IDLE_TIME);
    let after = pids.map(look);
    std::array::from_fn(|at| Idle {
        switches: after[at].switches - before[at].switches,
        ..after[at]
    })
}

fn teardown() -> Duration {
    let site = Site::new();
    let _cluster = site.cluster(WORKERS, "");
    let victim = site.starts(WORKERS)[0];
    sleep(Duration::from_millis(200));
    let killed_at = monotonic_now();
    signal(victim, Signal::SIGKILL);
    (1..WORKERS).map(|_| site.stamp().1).max().expect("siblings") - killed_at
}

/// In percent of one core.
fn watching() -> f64 {
    let site = Site::new();
    let cluster = site.cluster(64, "[memory]\nsoft_limit = '2GB'");
    site.starts(64);
    let parent = procfs::process::Process::new(cluster.pid()).expect("the parent");
    let busy = || Duration::from_nanos(parent.schedstat().expect("schedstat").sum_exec_runtime);
    let before = busy();
    sleep(WATCH_TIME);
    (busy() - before).div_duration_f64(WATCH_TIME) * 100.0
}
