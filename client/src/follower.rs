//! A choice that keeps up with a cluster, for the programs that outlive its reports.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use cluster_protocol::StateDir;

use crate::{Choice, Inputs, choose};

/// Tells one version of a file from the next.
type Stamp = Option<(u64, u64, i64, i64)>;

pub struct Follower {
    inputs: Inputs,
    stamps: Option<Vec<Stamp>>,
}

impl Follower {
    pub fn new(inputs: Inputs) -> Self {
        Self { inputs, stamps: None }
    }

    /// The choice: at the first call, and whenever the state directory has changed since.
    pub fn changed(&mut self) -> Option<Choice> {
        let files = self.inputs.cluster().into_iter().flat_map(|state_dir| {
            [state_dir.redis_record_file(), state_dir.path().join(StateDir::CONTROL_SOCKET)]
        });
        let stamp = |path: PathBuf| {
            let file = path.metadata().ok()?;
            Some((file.ino(), file.len(), file.mtime(), file.mtime_nsec()))
        };
        let stamps = Some(files.map(stamp).collect());
        (std::mem::replace(&mut self.stamps, stamps) != self.stamps).then(|| choose(&self.inputs))
    }
}
