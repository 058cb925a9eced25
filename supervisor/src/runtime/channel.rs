//! JSON lines over a Unix stream, without ever waiting for the other end.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use nix::poll::{PollFd, PollFlags};
use serde::Serialize;

pub(super) struct Channel {
    stream: UnixStream,
    inbox: Vec<u8>,
    outbox: Vec<u8>,
}

impl Channel {
    pub(super) fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self { stream, inbox: Vec::new(), outbox: Vec::new() })
    }

    /// What to wait for, if anything.
    pub(super) fn interest(&self, wants_input: bool) -> Option<PollFd<'_>> {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::POLLIN, wants_input);
        flags.set(PollFlags::POLLOUT, self.has_backlog());
        (!flags.is_empty()).then(|| PollFd::new(self.stream.as_fd(), flags))
    }

    /// The next whole line, if one has arrived. Fails at the end of input, and with `InvalidData`
    /// on a line longer than `limit`.
    pub(super) fn next_line(&mut self, limit: usize) -> io::Result<Option<Vec<u8>>> {
        loop {
            let end = self.inbox.iter().position(|byte| *byte == b'\n');
            if end.unwrap_or(self.inbox.len()) > limit {
                return Err(ErrorKind::InvalidData.into());
            }
            if let Some(end) = end {
                return Ok(Some(self.inbox.drain(..=end).collect()));
            }
            let mut chunk = [0; 4096];
            match self.stream.read(&mut chunk) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => self.inbox.extend_from_slice(&chunk[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut self.outbox, message)?;
        self.outbox.push(b'\n');
        self.flush()
    }

    /// Writes as much of the backlog as the socket takes.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        while self.has_backlog() {
            match self.stream.write(&self.outbox) {
                Ok(length) => drop(self.outbox.drain(..length)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.outbox.is_empty()
    }
}
