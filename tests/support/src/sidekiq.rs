//! The Ruby apps in `tests/ruby/fixtures`, and the journal that their jobs keep.

use std::fs;

use serde_json::Value;

use crate::{App, Redis, checkout, eventually, run, tool};

impl App {
    /// Copies a directory of the checkout here, by another process as [`write`](Self::write) does.
    #[track_caller]
    pub fn copy_from(&self, directory: &str) {
        run(tool("cp").arg("-RT").arg(checkout().join(directory)).arg(self.path())).succeeds();
    }

    /// Adds `jobs.rb`, a plain Sidekiq app.
    #[track_caller]
    pub fn with_sidekiq_jobs(self) -> Self {
        tool("sidekiq");
        self.write("jobs.rb", fs::read(checkout().join("tests/ruby/fixtures/jobs.rb")).unwrap());
        self
    }

    /// Makes this a Rails app with Active Job and a database, and with the jobs of `jobs.rb`.
    #[track_caller]
    pub fn with_rails(self) -> Self {
        self.copy_from("tests/ruby/fixtures/rails");
        run(tool("bundle").args(["lock", "--local"]).current_dir(self.path())).succeeds();
        self.with_sidekiq_jobs()
    }

    /// The journal's entries of one kind, `start` or `done`, oldest first.
    pub fn journal(&self, event: &str) -> Vec<Value> {
        let journal = self.read("journal");
        let entries = journal.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        entries.filter(|entry| entry["event"] == event).collect()
    }

    /// Waits until the journal has at least `count` entries of one kind.
    #[track_caller]
    pub fn wait_for_journal(&self, event: &str, count: usize) -> Vec<Value> {
        eventually(&format!("{count} × {event} in the journal"), || {
            Some(self.journal(event)).filter(|entries| entries.len() >= count)
        })
    }
}

impl Redis {
    /// Pushes `count` jobs, each with its number as the only argument.
    #[track_caller]
    pub fn enqueue_numbered(&self, queue: &str, class: &str, count: usize) {
        let script = "local now = redis.call('TIME')[1] + 0.5
            for number = 1, ARGV[3] do
              redis.call('LPUSH', 'queue:' .. ARGV[1], cjson.encode({class = ARGV[2], args = {number},
                queue = ARGV[1], jid = string.format('%024x', number), retry = true, enqueued_at = now}))
            end";
        assert_eq!(self.cli(&["EVAL", script, "0", queue, class, &count.to_string()]), "");
    }
}
