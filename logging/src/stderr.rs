//! Writes lines to stderr, optionally without ever waiting for its reader.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::{Mutex, PoisonError};

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, send};
use nix::sys::stat::{SFlag, fstat};

/// A pipe that polls as writable takes this much without blocking.
const PIPE_BUF: usize = 4096;

pub(crate) enum Stderr {
    Waiting,
    NeverWaiting(Mutex<Backlog>),
}

#[derive(Default)]
pub(crate) struct Backlog {
    /// The rest of a line that was cut short; it goes out before any other.
    unfinished: Vec<u8>,
    dropped: u64,
}

impl Stderr {
    pub(crate) fn waiting() -> Self {
        Self::Waiting
    }

    pub(crate) fn never_waiting() -> Self {
        Self::NeverWaiting(Mutex::default())
    }

    /// `render` is told how many lines were dropped before this one.
    pub(crate) fn write(&self, render: impl FnOnce(u64) -> String) {
        match self {
            // There is nowhere to report that stderr is gone.
            Self::Waiting => drop(io::stderr().write_all(render(0).as_bytes())),
            Self::NeverWaiting(backlog) => {
                backlog.lock().unwrap_or_else(PoisonError::into_inner).offer(render);
            }
        }
    }
}

impl Backlog {
    fn offer(&mut self, render: impl FnOnce(u64) -> String) {
        if self.flush() {
            self.unfinished = render(std::mem::take(&mut self.dropped)).into_bytes();
            self.flush();
        } else {
            self.dropped += 1;
        }
    }

    fn flush(&mut self) -> bool {
        while !self.unfinished.is_empty() {
            match write_now(&self.unfinished) {
                Ok(written) if written > 0 => drop(self.unfinished.drain(..written)),
                _ => return false,
            }
        }
        true
    }
}

/// `O_NONBLOCK` cannot be set on stderr itself: the children share it and expect it to block.
fn write_now(bytes: &[u8]) -> io::Result<usize> {
    let mut stderr = io::stderr();
    let kind = SFlag::from_bits_truncate(fstat(&stderr)?.st_mode) & SFlag::S_IFMT;
    if kind == SFlag::S_IFREG {
        return stderr.write(bytes);
    }
    if kind == SFlag::S_IFSOCK {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        return Ok(send(stderr.as_raw_fd(), bytes, flags)?);
    }
    if let Ok(mut own) = reopen() {
        return own.write(bytes);
    }
    // Another user's pipe cannot be opened again.
    if poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO)? == 0 {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    stderr.write(&bytes[..bytes.len().min(PIPE_BUF)])
}

/// The same pipe or terminal, with flags of our own. Opened for each line, so that the logger
/// owns no descriptor that a forked child would have to keep.
fn reopen() -> io::Result<File> {
    let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    OpenOptions::new().write(true).custom_flags(flags.bits()).open("/proc/self/fd/2")
}
