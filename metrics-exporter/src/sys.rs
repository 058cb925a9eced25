//! The exporter's unsafe calls.
#![allow(unsafe_code)]

use std::io;
use std::net::TcpListener;
use std::os::fd::{FromRawFd, RawFd};

/// Takes over the listener that the parent has bound. Call it once for each descriptor, before
/// anything else is opened.
pub(crate) fn inherit_listener(fd: RawFd) -> io::Result<TcpListener> {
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

/// Makes all threads allocate from one heap. glibc would give each its own, and each would keep
/// the memory of the largest scrape that it ever served.
pub(crate) fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a number in the allocator, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Hands freed pages back to the kernel; by itself glibc returns only those at the heap's end.
pub(crate) fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's lock, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}
