//! The binaries of `cluster`; each is a thin `main` over a crate of the workspace.
