//! A Redis master and its replica, under a real Sentinel.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use cluster_test_support::{App, Process, Redis, Signal, app, free_port, signal, tool, until};

const MASTER: &str = "jobs";
/// Sentinel fails over only when a fault asks for it, however loaded the machine is.
const PATIENT: &str = "600000";
const IMPATIENT: &str = "1000";

pub(crate) struct Servers {
    /// The master comes first.
    pair: [Server; 2],
    sentinel_port: u16,
    _sentinel: Process,
    _files: App,
}

struct Server {
    redis: Redis,
    /// Read at each start; it names the master, if there is another.
    role_file: std::path::PathBuf,
}

impl Server {
    fn start(files: &App, name: &str, role: &str) -> Self {
        let role_file = files.write(name, role);
        // A write reaches the kernel before it is answered, so killing the process loses none.
        let options =
            ["--appendonly", "yes", "--appendfsync", "no", "--repl-diskless-sync-delay", "0"];
        let redis = Redis::start_with(
            &[&options[..], &["--include", role_file.to_str().unwrap()]].concat(),
        );
        Self { redis, role_file }
    }

    fn follower_role(&self) -> String {
        format!("replicaof 127.0.0.1 {}\n", self.redis.port())
    }
}

impl Servers {
    pub(crate) fn start() -> Self {
        let (files, sentinel_port) = (app!(), free_port());
        let master = Server::start(&files, "first.conf", "");
        let replica = Server::start(&files, "second.conf", &master.follower_role());
        // Sentinel learns of the replica when it first asks the master, and then not for 10 s.
        until("the replica", || is_in_step(&master.redis));
        let config = format!(
            "bind 127.0.0.1\nport {sentinel_port}\n\
             sentinel monitor {MASTER} 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds {MASTER} {PATIENT}\n\
             sentinel failover-timeout {MASTER} 3000\n",
            master.redis.port()
        );
        let config = files.write("sentinel.conf", config);
        let sentinel = Process::spawn(tool("redis-sentinel").arg(config).current_dir(files.path()));
        sentinel.wait_for_line("+slave");
        Self { pair: [master, replica], sentinel_port, _sentinel: sentinel, _files: files }
    }

    pub(crate) fn url(&self) -> String {
        format!("redis+sentinel://127.0.0.1:{}/{MASTER}", self.sentinel_port)
    }

    pub(crate) fn master(&self) -> &Redis {
        &self.pair[0].redis
    }

    pub(crate) fn is_healthy(&self) -> bool {
        is_in_step(self.master())
    }

    pub(crate) fn restart(&mut self) {
        self.pair[0].redis.kill();
        self.pair[0].redis.revive();
    }

    pub(crate) fn cut_connections(&self) {
        for kind in ["normal", "pubsub"] {
            self.master().cli(&["CLIENT", "KILL", "TYPE", kind]);
        }
    }

    /// The master stops taking writes, and goes once the replica has them all.
    pub(crate) fn fail_over(&mut self) {
        self.master().cli(&["CLIENT", "PAUSE", "600000", "WRITE"]);
        let offset = |server: &Server| {
            let info = server.redis.cli(&["INFO", "replication"]);
            info.lines().find(|line| line.starts_with("master_repl_offset:")).map(str::to_owned)
        };
        until("the replica catch up", || offset(&self.pair[0]) == offset(&self.pair[1]));
        self.pair[0].redis.kill();
        self.promote_the_replica();
    }

    /// The master dies with writes that the replica has never seen.
    pub(crate) fn fail_over_uncleanly(&mut self) {
        let replica = self.pair[1].redis.pid();
        signal(replica, Signal::SIGSTOP);
        self.master().cli(&["CLIENT", "KILL", "TYPE", "replica"]);
        sleep(Duration::from_millis(300));
        self.pair[0].redis.kill();
        signal(replica, Signal::SIGCONT);
        self.promote_the_replica();
    }

    fn promote_the_replica(&mut self) {
        self.pair.swap(0, 1);
        self.sentinel(&["SET", MASTER, "down-after-milliseconds", IMPATIENT]);
        let port = self.master().port().to_string();
        until("the failover", || {
            self.sentinel(&["GET-MASTER-ADDR-BY-NAME", MASTER]).contains(&port)
        });
        self.sentinel(&["SET", MASTER, "down-after-milliseconds", PATIENT]);

        let [master, replica] = &mut self.pair;
        fs::write(&master.role_file, "").unwrap();
        fs::write(&replica.role_file, master.follower_role()).unwrap();
        replica.redis.revive();
    }

    fn sentinel(&self, command: &[&str]) -> String {
        let mut cli = tool("redis-cli");
        cli.args(["-p", &self.sentinel_port.to_string(), "SENTINEL"]).args(command);
        String::from_utf8_lossy(&cli.output().unwrap().stdout).into_owned()
    }
}

fn is_in_step(master: &Redis) -> bool {
    master.cli(&["INFO", "replication"]).contains("state=online")
}
