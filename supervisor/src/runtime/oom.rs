//! Tells whether the kernel has killed a child for lack of memory.

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::Signal;

use crate::state_machine::ExitCause;

const KILL: i32 = Signal::SIGKILL as i32;

/// The kernel says only how many processes it has killed, not which. These are accounted for.
pub(super) struct OomKills(u64);

impl OomKills {
    pub(super) fn so_far() -> Self {
        Self(count().unwrap_or(0))
    }

    /// For the end of a child that the parent has not killed itself. A shell adds 128.
    pub(super) fn explain(&mut self, exit: &ExitCause) -> Option<String> {
        let is_kill = *exit == ExitCause::Signalled(KILL) || *exit == ExitCause::Exited(128 + KILL);
        if !is_kill || count()? <= self.0 {
            return None;
        }
        self.0 += 1;
        let advice = "set `hard_limit` below the memory that there is, or run fewer processes";
        Some(format!("out of memory, by the kernel's count of OOM kills; {advice}"))
    }
}

/// That of our cgroup, in version 1 or 2, or else of the whole machine.
fn count() -> Option<u64> {
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let files = cgroups.lines().flat_map(|line| {
        let [_, controllers, own] = line.splitn(3, ':').collect::<Vec<_>>()[..] else {
            return Vec::new();
        };
        let (root, name) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.events"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.oom_control"),
            _ => return Vec::new(),
        };
        // A container may have its own cgroup mounted as the root.
        vec![PathBuf::from(format!("{root}{own}/{name}")), PathBuf::from(format!("{root}/{name}"))]
    });
    files.chain(["/proc/vmstat".into()]).find_map(|file| {
        let text = fs::read_to_string(file).ok()?;
        text.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
    })
}
