//! A `redis-server` of the test's own.

use tempfile::TempDir;

use crate::{Process, Signal, free_port, tool};

pub struct Redis {
    server: Process,
    port: u16,
    options: Vec<String>,
    dir: TempDir,
}

impl Redis {
    /// A server without persistence on a port of its own.
    #[track_caller]
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Like [`start`](Self::start), with more of `redis-server`'s options.
    #[track_caller]
    pub fn start_with(options: &[&str]) -> Self {
        let (port, dir) = (free_port(), tempfile::tempdir().unwrap());
        let options: Vec<String> = options.iter().map(|&option| option.to_owned()).collect();
        Self { server: serve(port, &dir, &options), port, options, dir }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn pid(&self) -> i32 {
        self.server.pid()
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs one command through `redis-cli` and returns its raw answer, one value a line.
    #[track_caller]
    pub fn cli(&self, command: &[&str]) -> String {
        let mut cli = tool("redis-cli");
        let output =
            cli.args(["--raw", "-p", &self.port.to_string()]).args(command).output().unwrap();
        assert!(output.status.success(), "{command:?}: {output:?}");
        String::from_utf8_lossy(&output.stdout).trim_end_matches('\n').to_owned()
    }

    /// Runs a command whose answer is a number; a missing key counts as 0.
    #[track_caller]
    pub fn count(&self, command: &[&str]) -> u64 {
        let answer = self.cli(command);
        let number = if answer.is_empty() { Ok(0) } else { answer.parse() };
        number.unwrap_or_else(|_| panic!("{command:?} answered {answer:?}"))
    }

    /// Pushes a job as Sidekiq's client does, and returns its `jid`.
    #[track_caller]
    pub fn enqueue(&self, queue: &str, class: &str, args: serde_json::Value) -> String {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap();
        let jid = format!("{:024x}", now.as_nanos());
        let job = serde_json::json!({
            "class": class, "args": args, "queue": queue, "jid": jid, "retry": true,
            "created_at": now.as_secs_f64(), "enqueued_at": now.as_secs_f64(),
        });
        self.cli(&["SADD", "queues", queue]);
        self.cli(&["LPUSH", &format!("queue:{queue}"), &job.to_string()]);
        jid
    }

    /// Kills the server, as a crash would.
    pub fn kill(&mut self) {
        self.server.signal(Signal::SIGKILL);
        self.server.wait();
    }

    /// Starts a killed server again, on the same port and directory.
    #[track_caller]
    pub fn revive(&mut self) {
        self.server = serve(self.port, &self.dir, &self.options);
    }
}

#[track_caller]
fn serve(port: u16, dir: &TempDir, options: &[String]) -> Process {
    let server = Process::spawn(
        tool("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .args(options)
            .current_dir(dir),
    );
    server.wait_for_line("Ready to accept connections");
    server
}
