//! The Ruby that is loaded ahead of a Sidekiq app, embedded so that there is no gem to install.

use std::path::Path;
use std::{fs, io};

/// The name and source of each file in `ruby/cluster`.
const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/ruby_files.rs"));

/// The file to require, within the directory that [`install`] has filled.
pub(crate) const ENTRY: &str = "cluster/boot";

/// Writes the launcher and its Lua scripts under `dir`.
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
