//! The admin server's unsafe calls.
#![allow(unsafe_code)]

use std::io;
use std::net::TcpListener;
use std::os::fd::{FromRawFd, RawFd};

/// Takes over the listener that the parent has bound. Call it before anything else is opened.
pub(crate) fn inherit_listener(fd: RawFd) -> io::Result<TcpListener> {
    // SAFETY: F_GETFD only asks whether the descriptor is open.
    if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, and the parent left it to this process for this one purpose.
    Ok(unsafe { TcpListener::from_raw_fd(fd) })
}

/// Left alone, glibc keeps a heap for each thread, and the megabytes of each password check.
pub(crate) fn keep_heap_small() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only set numbers in the allocator, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
    }
}
