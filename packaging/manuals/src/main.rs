use std::path::PathBuf;

use clap::Parser;

/// Writes the man pages and shell completions of cluster's programs
#[derive(Parser)]
struct Args {
    /// Where to write, such as /usr/local/share
    share: PathBuf,
}

fn main() -> std::io::Result<()> {
    cluster_manuals::write(&Args::parse().share)
}
