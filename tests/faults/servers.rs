//! A Redis master and its replica under a real Sentinel, each on a machine of its own.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cluster_store::redis::{self, FromRedisValue, RedisResult};
use cluster_test_support::{Process, Signal, eventually, tool, until};
use tempfile::TempDir;

use crate::network::{Machine, Network};

const NAME: &str = "jobs";
const PORT: &str = "6400";
/// Sentinel fails over only when a fault asks for it, however loaded the machine is.
const PATIENT: &str = "600000";
const IMPATIENT: &str = "500";

/// Runs one command on a new connection, with none of the product's code in between.
pub(crate) fn query<T: FromRedisValue>(url: &str, words: &[impl AsRef<str>]) -> RedisResult<T> {
    let timeout = Duration::from_secs(5);
    let mut connection = redis::Client::open(url)?.get_connection_with_timeout(timeout)?;
    connection.set_read_timeout(Some(timeout))?;
    let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
    redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
}

pub(crate) struct Server {
    pub machine: Machine,
    process: Process,
    directory: TempDir,
}

impl Server {
    fn start(machine: Machine, master: Option<Ipv4Addr>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self { process: serve(&machine, &directory, master), machine, directory }
    }

    fn start_sentinel(machine: Machine, master: Ipv4Addr) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let config = format!(
            "port {PORT}\nprotected-mode no\nsentinel monitor {NAME} {master} {PORT} 1\n\
             sentinel down-after-milliseconds {NAME} {PATIENT}\n\
             sentinel failover-timeout {NAME} 3000\n"
        );
        std::fs::write(directory.path().join("sentinel.conf"), config).unwrap();
        let mut command = tool("redis-sentinel");
        command.arg("sentinel.conf").current_dir(&directory);
        let process = Process::spawn(&mut machine.enter(&command));
        process.wait_for_line("+slave");
        Self { machine, process, directory }
    }

    fn url(&self) -> String {
        format!("redis://{}:{PORT}", self.machine.address)
    }

    #[track_caller]
    pub(crate) fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        eventually(&format!("an answer to {words:?}"), || query(&self.url(), words).ok())
    }

    fn replication(&self, field: &str) -> String {
        let info: String = self.query(&["INFO", "replication"]);
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().to_owned()
    }

    fn cut_clients(&self, kinds: &[&str]) {
        kinds.iter().for_each(|kind| self.query::<()>(&["CLIENT", "KILL", "TYPE", kind]));
    }

    fn kill(&mut self) {
        self.process.signal(Signal::SIGKILL);
        self.process.wait();
    }

    fn revive(&mut self, master: Option<Ipv4Addr>) {
        self.process = serve(&self.machine, &self.directory, master);
    }
}

fn serve(machine: &Machine, directory: &TempDir, master: Option<Ipv4Addr>) -> Process {
    let mut command = tool("redis-server");
    command.current_dir(directory).args(["--port", PORT, "--protected-mode", "no", "--save", ""]);
    // A write reaches the kernel before it is answered, so killing the process loses none.
    command.args(["--appendonly", "yes", "--appendfsync", "no", "--repl-diskless-sync-delay", "0"]);
    if let Some(master) = master {
        command.args(["--replicaof", &master.to_string(), PORT]);
    }
    let process = Process::spawn(&mut machine.enter(&command));
    process.wait_for_line("Ready to accept connections");
    process
}

pub(crate) struct Servers {
    pub master: Server,
    replica: Server,
    sentinel: Server,
    /// Where the producer pushes. It changes as soon as Sentinel names another master.
    pub master_url: Arc<Mutex<String>>,
}

impl Servers {
    pub(crate) fn start(network: &mut Network) -> Self {
        let master = Server::start(network.add_machine(), None);
        let replica = Server::start(network.add_machine(), Some(master.machine.address));
        // Sentinel learns of the replica when it first asks the master, and then not for 10 s.
        until("the replica", || master.replication("slave0").contains("state=online"));
        let sentinel = Server::start_sentinel(network.add_machine(), master.machine.address);
        Self { master_url: Arc::new(Mutex::new(master.url())), master, replica, sentinel }
    }

    pub(crate) fn url(&self) -> String {
        format!("redis+sentinel://{}:{PORT}/{NAME}", self.sentinel.machine.address)
    }

    pub(crate) fn machines(&self) -> [&Machine; 3] {
        [&self.master.machine, &self.replica.machine, &self.sentinel.machine]
    }

    /// After this, a failover can lose only what is written later.
    pub(crate) fn wait_for_the_replica(&self) {
        let offset = |server: &Server| server.replication("master_repl_offset").parse::<u64>().ok();
        let written = offset(&self.master);
        until("the replica in step", || {
            self.replica.replication("master_link_status") == "up"
                && offset(&self.replica) >= written
        });
        until("Sentinel reach the replica", || {
            let replicas: Vec<BTreeMap<String, String>> =
                self.sentinel.query(&["SENTINEL", "REPLICAS", NAME]);
            replicas.iter().any(|replica| replica["flags"] == "slave")
        });
    }

    pub(crate) fn restart(&mut self) {
        self.master.kill();
        self.master.revive(None);
    }

    pub(crate) fn cut_connections(&self) {
        self.master.cut_clients(&["normal", "pubsub"]);
    }

    /// The master stops taking writes, and goes once the replica has them all.
    pub(crate) fn fail_over(&mut self) {
        self.master.query::<()>(&["CLIENT", "PAUSE", "600000", "WRITE"]);
        self.wait_for_the_replica();
        self.master.kill();
        self.promote_the_replica();
        self.replica.revive(Some(self.master.machine.address));
    }

    /// The master dies with writes that the replica has never seen.
    pub(crate) fn fail_over_uncleanly(&mut self) {
        self.replica.process.signal(Signal::SIGSTOP);
        self.master.cut_clients(&["replica"]);
        std::thread::sleep(Duration::from_millis(300));
        self.master.kill();
        self.replica.process.signal(Signal::SIGCONT);
        self.promote_the_replica();
        self.replica.revive(Some(self.master.machine.address));
    }

    /// Leaves two masters that both take writes, and that every worker can reach.
    pub(crate) fn split(&mut self, network: &Network) {
        network.cut(&self.master.machine, &[&self.replica.machine, &self.sentinel.machine]);
        self.promote_the_replica();
    }

    /// Demotes the old master as Sentinel would, without the seconds that it waits first.
    pub(crate) fn reunite(&self, network: &Network) {
        network.heal();
        self.replica.query::<()>(&["REPLICAOF", &self.master.machine.address.to_string(), PORT]);
        self.replica.cut_clients(&["normal", "pubsub"]);
    }

    fn promote_the_replica(&mut self) {
        std::mem::swap(&mut self.master, &mut self.replica);
        let down_after = |time| {
            self.sentinel.query::<()>(&["SENTINEL", "SET", NAME, "down-after-milliseconds", time]);
        };
        down_after(IMPATIENT);
        until("the failover", || {
            let (address, _): (String, String) =
                self.sentinel.query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", NAME]);
            address == self.master.machine.address.to_string()
        });
        down_after(PATIENT);
        *self.master_url.lock().unwrap() = self.master.url();
    }
}
