//! Man pages and shell completions, from the definitions that the programs parse with.
//!
//! Internal to `cluster`.

use std::path::Path;
use std::{fs, io};

use clap::{Command, CommandFactory};
use clap_complete::Shell;

/// Writes them below `share`, laid out as in `/usr/share`.
pub fn write(share: &Path) -> io::Result<()> {
    let programs = [
        cluster_supervisor::Args::command(),
        cluster_ctl::Args::command(),
        cluster_worker::Flags::command(),
        cluster_metrics_exporter::Args::command(),
        cluster_admin::Args::command(),
    ];
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    for program in programs {
        write_completions(program.clone(), share)?;
        clap_mangen::generate_to(program, &pages)?;
    }
    Ok(())
}

fn write_completions(mut program: Command, share: &Path) -> io::Result<()> {
    let name = program.get_name().to_owned();
    for (shell, directory, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program, &name, &mut script);
        fs::create_dir_all(share.join(directory))?;
        fs::write(share.join(directory).join(file), script)?;
    }
    Ok(())
}
