//! The binaries away from the checkout. `packaging/check-install` covers `cargo install` itself.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use cluster_test_support::{App, Scrape, Signal, free_port, run, signal, tool};

use crate::binaries;

/// Replaces files as package managers do: a new one is renamed over the old.
fn install(directory: &Path) {
    fs::create_dir_all(directory).unwrap();
    for name in ["cluster", "clusterctl", "cluster-worker", "cluster-exporter"] {
        // Copied by another process: a file that this one had open for writing could be inherited
        // by a child of another test, and then not be executed.
        run(tool("cp").arg(binaries().join(name)).arg(directory.join("new"))).succeeds();
        fs::rename(directory.join("new"), directory.join(name)).unwrap();
    }
}

#[test]
fn siblings_are_found_through_a_link_and_after_an_upgrade() {
    let prefix = tempfile::tempdir().unwrap();
    let (real, links) = (prefix.path().join("opt dir/bin"), prefix.path().join("links"));
    install(&real);
    fs::create_dir(&links).unwrap();
    for name in ["cluster", "clusterctl"] {
        symlink(real.join(name), links.join(name)).unwrap();
    }
    let (app, port) = (App::beside(links.join("cluster")), free_port());
    app.write("cluster.toml", "on_exit = 'restart'\nmetrics.start = 'spawn'");
    let cluster = app.start(&["--metrics-listen", &port.to_string(), "*"]);

    install(&real);
    app.ctl(&["restart"]).succeeds();
    signal(cluster.service("exporter"), Signal::SIGKILL);
    cluster.wait_for_events("serving metrics", 2);
    Scrape::when(port, "cluster_worker_up", 1.0);

    let inode = |path: &Path| fs::metadata(path).unwrap().ino();
    let children = [
        (cluster.workers()[0], "cluster-worker"),
        (cluster.service("exporter"), "cluster-exporter"),
    ];
    for (pid, name) in children {
        assert_eq!(inode(format!("/proc/{pid}/exe").as_ref()), inode(&real.join(name)), "{name}");
    }
}
