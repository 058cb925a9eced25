//! The few calls that the compiler cannot check. [`main`](crate::main) makes them all before it
//! starts a thread, and its documentation asks the same of the program.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::unistd::ForkResult;

/// Sets or, with `None`, removes an environment variable.
pub(crate) fn set_variable(name: &str, value: Option<&str>) {
    // SAFETY: no other thread is there to read the environment through libc.
    unsafe {
        match value {
            Some(value) => std::env::set_var(name, value),
            None => std::env::remove_var(name),
        }
    }
}

/// Takes over a socket that the parent has left open for this process alone.
pub(crate) fn inherited_socket(descriptor: RawFd) -> io::Result<UnixStream> {
    // SAFETY: this only sets a flag, and fails if nothing is open under that number.
    if unsafe { nix::libc::fcntl(descriptor, nix::libc::F_SETFD, nix::libc::FD_CLOEXEC) } == -1 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, and the variable that named it is removed, so nobody else will own it.
    Ok(unsafe { UnixStream::from_raw_fd(descriptor) })
}

pub(crate) fn fork() -> io::Result<ForkResult> {
    // SAFETY: with one thread, the child inherits no lock that is held.
    Ok(unsafe { nix::unistd::fork() }?)
}

/// Exits without flushing buffers or running handlers that belong to the process forked from.
pub(crate) fn exit_now(status: i32) -> ! {
    // SAFETY: it takes no pointer and does not return.
    unsafe { nix::libc::_exit(status) }
}
