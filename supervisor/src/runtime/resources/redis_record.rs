//! Keeps the state directory's record of which Redis each group uses.

use std::io;

use cluster_client::record::{self, Record};
use cluster_client::{Inputs, choose};
use cluster_protocol::{StateDir, env};
use cluster_store::RedisUrl;

use super::replace_file;
use crate::plan::{Group, Host, Ready};

pub(super) struct RedisRecord {
    state_dir: StateDir,
    record: Record,
}

impl RedisRecord {
    pub(super) fn new(host: &Host) -> Self {
        // Until the groups are noted, nobody may take the default for the cluster's Redis.
        let given = host.redis_url.clone();
        let unknown =
            given.is_none().then(|| record::Group { reports: true, ..Default::default() });
        let record = Record { given, groups: Vec::from_iter(unknown) };
        Self { state_dir: host.state_dir.clone(), record }
    }

    /// A report stands until the group's next, unless the group is given another URL.
    pub(super) fn plan(&mut self, host: &Host, groups: &[Group]) -> io::Result<()> {
        let mut planned: Vec<_> = groups.iter().map(|group| describe(host, group)).collect();
        for new in &mut planned {
            let is_it = |old: &&record::Group| old.name == new.name && old.given == new.given;
            let old = self.record.groups.iter().find(is_it);
            if let Some(old) = old.filter(|old| old.reports == new.reports) {
                new.reported = old.reported.clone();
            }
        }
        self.record.groups = planned;
        self.write()
    }

    /// Returns a warning, but only for the first of the workers that report the same.
    pub(super) fn report(&mut self, host: &Host, group: &Group, url: &str) -> Option<String> {
        let (worker, name) = (describe(host, group), &group.name);
        let reported: RedisUrl = match url.parse() {
            Ok(reported) => reported,
            Err(error) => return Some(format!("group {name} reports a {error}")),
        };
        let given = worker.given.as_deref().and_then(|given| given.parse::<RedisUrl>().ok());
        // A URL that says no more than the given one keeps the user's spelling.
        let url = given.as_ref().filter(|given| given.is_equivalent(&reported));
        let url = Some(url.unwrap_or(&reported).expose().to_owned());

        // A worker of an earlier plan says nothing about a group that has moved since.
        let is_it = |known: &&mut record::Group| known.name == *name && known.given == worker.given;
        let known = self.record.groups.iter_mut().find(is_it)?;
        if known.reported == url {
            return None;
        }
        let earlier = std::mem::replace(&mut known.reported, url);
        if let Err(error) = self.write() {
            self.record.groups.iter_mut().find(is_it)?.reported = earlier;
            return Some(format!("cannot note the Redis of group {name}: {error}"));
        }
        // An app that overrides REDIS_URL does so under plain Sidekiq too.
        let is_inherited = choose(&Inputs::new(None, None)).named() == worker.given.as_deref();
        let given = given.filter(|given| !is_inherited && !given.is_same_database(&reported))?;
        Some(format!(
            "group {name} was given the Redis {given}, but its app names {reported} and uses that; \
             change one of the two"
        ))
    }

    pub(super) fn write(&self) -> io::Result<()> {
        let file = self.state_dir.redis_url_file();
        match self.record.main().and_then(|url| url.parse::<RedisUrl>().ok()) {
            Some(url) => replace_file(&file, &url.expose_without_verify())?,
            None => drop(std::fs::remove_file(file)),
        }
        replace_file(&self.state_dir.redis_record_file(), &serde_json::to_string(&self.record)?)
    }
}

fn describe(host: &Host, group: &Group) -> record::Group {
    let capsules: Option<Vec<cluster_config::Capsule>> =
        group.env.get(env::CAPSULES).and_then(|json| serde_json::from_str(json).ok());
    let capsules = capsules.into_iter().flatten();
    record::Group {
        name: group.name.clone(),
        queues: group.queues.clone(),
        given: group.env.get(env::REDIS_URL).or(host.redis_url.as_ref()).cloned(),
        reports: group.ready == Ready::Launcher,
        reported: None,
        capsules: capsules
            .map(|capsule| record::Capsule { queues: capsule.queues, given: capsule.redis_url })
            .collect(),
    }
}
