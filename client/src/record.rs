//! What the parent notes in the state directory about the Redis of each group.

use cluster_config::QueueSpec;
use cluster_protocol::StateDir;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// The URL that the cluster was given.
    pub given: Option<String>,
    pub groups: Vec<Group>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Group {
    pub name: String,
    pub queues: Vec<String>,
    /// Its own URL, else the cluster's.
    pub given: Option<String>,
    /// Its workers say which Redis they use, since their app may name another.
    pub reports: bool,
    /// What the last of them to become ready has said.
    pub reported: Option<String>,
    pub capsules: Vec<Capsule>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Capsule {
    pub queues: QueueSpec,
    /// `None` for its group's.
    pub given: Option<String>,
}

impl Record {
    /// That of the cluster which runs, or ran last, with this directory.
    pub(crate) fn read(state_dir: &StateDir) -> Option<Self> {
        let json = state_dir.read_of_last_run(&state_dir.redis_record_file());
        json.and_then(|json| serde_json::from_str(&json).ok()).or_else(|| {
            // The first release leaves only these two files.
            let given = std::fs::read_to_string(state_dir.redis_url_file()).ok();
            let has_run = given.is_some() || state_dir.catalog_file().exists();
            has_run.then(|| Self { given, groups: Vec::new() })
        })
    }

    /// The cluster's Redis, as far as it is known.
    pub fn main(&self) -> Option<&str> {
        self.in_place_of(self.given.as_deref())
    }

    /// What the groups that were given this URL have reported.
    pub(crate) fn reported_for(&self, given: Option<&str>) -> Option<&str> {
        let mut groups = self.groups.iter().filter(|group| group.given.as_deref() == given);
        groups.find_map(|group| group.reported.as_deref())
    }

    pub(crate) fn in_place_of<'a>(&'a self, given: Option<&'a str>) -> Option<&'a str> {
        self.reported_for(given).or(given)
    }

    pub(crate) fn url_of<'a>(&'a self, group: &'a Group) -> Option<&'a str> {
        match (group.reported.as_deref(), group.given.as_deref()) {
            (Some(reported), _) => Some(reported),
            (None, Some(given)) if !group.reports => Some(given),
            (None, given) => self.in_place_of(given),
        }
    }

    /// The groups that are yet to report.
    pub(crate) fn awaited(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter().filter(|group| group.reports && group.reported.is_none())
    }
}
