//! The TCP listeners that the parent binds for the exporter and the admin server.

#![allow(unsafe_code)]

use std::io;
use std::net::TcpListener;
use std::os::fd::{FromRawFd, RawFd};

use nix::libc;

use crate::env;

/// Takes over the listener whose descriptor is in this variable, if that is set. Call it once for
/// each variable, before anything else is opened.
pub fn inherit(variable: &str) -> io::Result<Option<TcpListener>> {
    let listener = env::value(variable).map(|fd| take(fd.parse().map_err(io::Error::other)?));
    listener.transpose().map_err(|cause| {
        io::Error::new(cause.kind(), format!("{variable} names no listener: {cause}"))
    })
}

fn take(fd: RawFd) -> io::Result<TcpListener> {
    // SAFETY: F_GETFD only asks whether the descriptor is open.
    if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, and the parent left it to this process for this one purpose.
    let listener = unsafe { TcpListener::from_raw_fd(fd) };
    listener.local_addr()?;
    listener.set_nonblocking(false)?;
    Ok(listener)
}
