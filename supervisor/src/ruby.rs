//! The Ruby that is loaded ahead of a Sidekiq app, embedded so that there is no gem to install.

use std::path::Path;
use std::{fs, io};

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../ruby/cluster/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = embed![
    "boot.rb",
    "compat.rb",
    "connection.rb",
    "correlation.rb",
    "courier.rb",
    "fork_safety.rb",
    "lane.rb",
    "launcher.rb",
    "lease.rb",
    "loading.rb",
    "mold.rb",
    "parent.rb",
    "redis_url.rb",
    "reliable_fetch.rb",
    "reporter.rb",
    "scheduler.rb",
    "signals.rb",
    "tally.rb",
    "watch.rb"
];

/// Writes the launcher and its Lua scripts under `dir`, which then belongs on `RUBYLIB` for `-rcluster/boot`.
pub(crate) fn install(dir: &Path) -> io::Result<()> {
    let dir = dir.join("cluster");
    fs::create_dir_all(&dir)?;
    let mut files = FILES.iter().chain(cluster_store::SCRIPTS);
    files.try_for_each(|(name, source)| fs::write(dir.join(name), source))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ruby_file_is_installed() {
        let installed = tempfile::tempdir().unwrap();
        install(installed.path()).unwrap();
        let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("ruby/cluster");
        for source in fs::read_dir(sources).unwrap().map(Result::unwrap) {
            let copy = installed.path().join("cluster").join(source.file_name());
            assert_eq!(fs::read(&copy).ok(), fs::read(source.path()).ok(), "{copy:?}");
        }
    }
}
