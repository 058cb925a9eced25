//! The Debian package, made of the binaries under test.

use std::process::Command;

use cluster_test_support::{app, run};

use crate::{binaries, packaged};

#[test]
fn the_package_installs_runs_as_its_own_user_and_goes_away() {
    let app = app!();
    cluster_manuals::write(&app.path().join("manuals")).unwrap();
    let mut assemble = Command::new(packaged("debian/assemble"));
    assemble.current_dir(app.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let package = run(assemble.arg(binaries()).args(["manuals", "."])).succeeds();

    let report = run(Command::new(packaged("debian/try")).arg(package.trim_end())).succeeds();
    assert!(report.ends_with("The package works.\n"), "{report}");
}
