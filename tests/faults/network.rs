//! Test machines: network namespaces on one bridge, which can drop packets without a word.
//! All of it lives in the run's own namespaces.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use cluster_test_support::{run, through, tool};
use procfs::net::TcpState;
use procfs::process::{Process, all_processes};

const RULES: &str = "table bridge faults {
    set cut { type ipv4_addr . ipv4_addr; }
    set silent { type ipv4_addr . inet_service . ipv4_addr; }
    chain filter {
        type filter hook prerouting priority 0
        ip saddr . ip daddr @cut drop
        ip daddr . ip saddr @cut drop
        ip saddr . tcp sport . ip daddr @silent drop
        ip daddr . tcp dport . ip saddr @silent drop
    }
}";

fn ip(commands: &[&str]) {
    commands.iter().for_each(|words| drop(run(tool("ip").args(words.split(' '))).succeeds()));
}

fn nft(command: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("{command}\n")).unwrap();
    run(tool("nft").arg("--file").arg(file.path())).succeeds();
}

pub(crate) struct Network {
    machines: u8,
}

impl Network {
    /// The test itself is on the bridge too, and is never cut off.
    pub(crate) fn create() -> Self {
        // `ip netns` keeps its names there.
        run(tool("mount").args(["-t", "tmpfs", "names", "/run"])).succeeds();
        ip(&["link add hub type bridge", "addr add 10.77.0.254/24 dev hub", "link set hub up"]);
        nft(RULES);
        Self { machines: 0 }
    }

    pub(crate) fn add_machine(&mut self) -> Machine {
        self.machines += 1;
        let address = Ipv4Addr::new(10, 77, 0, self.machines);
        let name = format!("m{}", self.machines);
        ip(&[
            &format!("netns add {name}"),
            &format!("link add {name} up master hub type veth peer name eth0 netns {name}"),
            &format!("-n {name} addr add {address}/24 dev eth0"),
            &format!("-n {name} link set eth0 up"),
            &format!("-n {name} link set lo up"),
        ]);
        Machine { address, namespace: format!("/run/netns/{name}") }
    }

    /// Drops all packets between `machine` and each of `others`, until [`heal`](Self::heal).
    pub(crate) fn cut(&self, machine: &Machine, others: &[&Machine]) {
        let pair = |other: &&Machine| format!("{} . {}", machine.address, other.address);
        let pairs: Vec<String> = others.iter().map(pair).collect();
        nft(&format!("add element bridge faults cut {{ {} }}", pairs.join(", ")));
    }

    pub(crate) fn heal(&self) {
        nft("flush set bridge faults cut");
    }

    /// Drops for good all packets of the connections that `machine` has open, as a firewall does
    /// that has forgotten them. New connections work.
    pub(crate) fn silence_connections(&self, machine: &Machine) {
        let table = |pid: i32| Process::new(pid).ok()?.tcp().ok();
        let sockets = machine.processes().into_iter().find_map(table).unwrap();
        let element = |local: SocketAddr, remote: SocketAddr| {
            format!("{} . {} . {}", local.ip(), local.port(), remote.ip())
        };
        let open = sockets.iter().filter(|socket| socket.state == TcpState::Established);
        let elements: Vec<String> =
            open.map(|socket| element(socket.local_address, socket.remote_address)).collect();
        nft(&format!("add element bridge faults silent {{ {} }}", elements.join(", ")));
    }
}

pub(crate) struct Machine {
    pub address: Ipv4Addr,
    namespace: String,
}

impl Machine {
    /// `command`, to be run on this machine.
    pub(crate) fn enter(&self, command: &Command) -> Command {
        through("nsenter", &[&format!("--net={}", self.namespace)], command)
    }

    /// Every live process on it, whatever became of its parent, session or environment.
    pub(crate) fn processes(&self) -> Vec<i32> {
        let inode = |path: &str| fs::metadata(path).ok().map(|file| file.ino());
        let own = inode(&self.namespace);
        let pids = all_processes().unwrap().flatten().map(|process| process.pid);
        pids.filter(|pid| inode(&format!("/proc/{pid}/ns/net")) == own).collect()
    }
}
