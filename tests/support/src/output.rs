//! The lines that a process prints, collected as they come.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Condvar, Mutex};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::PATIENCE;

/// One read of this size empties a pipe.
const PIPE_SIZE: usize = 64 << 10;

pub(crate) struct Output {
    collected: Mutex<Collected>,
    grew: Condvar,
}

struct Collected {
    lines: Vec<String>,
    streams: Vec<Stream>,
}

struct Stream {
    pipe: Arc<File>,
    unfinished_line: Vec<u8>,
    has_ended: bool,
}

impl Output {
    pub(crate) fn collect(pipes: impl IntoIterator<Item = OwnedFd>) -> Arc<Self> {
        let pipes = Vec::from_iter(pipes.into_iter().map(|pipe| Arc::new(File::from(pipe))));
        let stream = |pipe| Stream { pipe, unfinished_line: Vec::new(), has_ended: false };
        let streams = pipes.iter().cloned().map(stream).collect();
        let collected = Mutex::new(Collected { lines: Vec::new(), streams });
        let output = Arc::new(Self { collected, grew: Condvar::new() });
        for (place, pipe) in pipes.into_iter().enumerate() {
            let output = Arc::clone(&output);
            std::thread::spawn(move || output.follow(place, &pipe));
        }
        output
    }

    fn follow(&self, place: usize, pipe: &File) {
        loop {
            is_readable(pipe, PollTimeout::NONE);
            let Ok(mut collected) = self.collected.lock() else { return };
            let Collected { lines, streams } = &mut *collected;
            streams[place].read_into(lines);
            self.grew.notify_all();
            if streams[place].has_ended {
                return;
            }
        }
    }

    /// Shows every line that was printed before the call, even if it is still in its pipe.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&[String]) -> T) -> T {
        let Collected { lines, streams } = &mut *self.collected.lock().unwrap();
        streams.iter_mut().for_each(|stream| stream.read_into(lines));
        self.grew.notify_all();
        look(lines)
    }

    pub(crate) fn wait_for<T>(&self, mut pick: impl FnMut(&[String]) -> Option<T>) -> Option<T> {
        let mut found = None;
        drop(self.grew.wait_timeout_while(self.collected.lock().unwrap(), PATIENCE, |collected| {
            found = pick(&collected.lines);
            found.is_none()
        }));
        found
    }
}

impl Stream {
    fn read_into(&mut self, lines: &mut Vec<String>) {
        if self.has_ended || !is_readable(&self.pipe, PollTimeout::ZERO) {
            return;
        }
        let mut bytes = [0; PIPE_SIZE];
        let length = (&*self.pipe).read(&mut bytes).unwrap_or(0);
        self.has_ended = length == 0;
        let is_cut_off = self.has_ended && !self.unfinished_line.is_empty();
        let bytes = if is_cut_off { b"\n" } else { &bytes[..length] };
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.unfinished_line.extend(piece);
            if let Some(line) = self.unfinished_line.strip_suffix(b"\n") {
                lines.push(String::from_utf8_lossy(line).into_owned());
                self.unfinished_line.clear();
            }
        }
    }
}

fn is_readable(pipe: &File, timeout: PollTimeout) -> bool {
    poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
}
