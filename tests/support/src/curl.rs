//! HTTP through the real `curl`.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::{PATIENCE, Process, tool};

/// One request.
pub struct Curl {
    command: Command,
    body: Vec<u8>,
}

/// The last answer that a request got.
#[derive(Debug)]
pub struct Answer {
    /// 0 if there was none.
    pub status: u16,
    pub text: String,
    pub seconds: f64,
    headers: Value,
}

impl Curl {
    pub fn new(method: &str, url: &str) -> Self {
        let mut command = tool("curl");
        command.args(["-q", "--silent", "--globoff", "--noproxy", "*", "--request", method, url]);
        Self { command, body: Vec::new() }
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        self.args(["--header", &format!("{name}: {value}")])
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }

    pub fn body(mut self, json: impl ToString) -> Self {
        self.body = json.to_string().into_bytes();
        self.header("Content-Type", "application/json").args(["--data-binary", "@-"])
    }

    #[track_caller]
    pub fn send(mut self) -> Answer {
        let report = "%{stderr}REPORT[%{response_code}, %{time_total}, %{header_json}]";
        self.command.args(["--max-time", &PATIENCE.as_secs().to_string(), "--write-out", report]);
        let piped = self.command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = piped.stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(&self.body).unwrap();
        let output = child.wait_with_output().unwrap();
        let report = String::from_utf8_lossy(&output.stderr).replace("[000,", "[0,");
        let parsed = report.split_once("REPORT").and_then(|it| serde_json::from_str(it.1).ok());
        let (status, seconds, headers) = parsed.unwrap_or_else(|| panic!("curl said {report}"));
        Answer { status, text: String::from_utf8_lossy(&output.stdout).into(), seconds, headers }
    }

    /// Follows server-sent events, from the first snapshot on.
    #[track_caller]
    pub fn stream(mut self) -> EventStream {
        let stream = EventStream(Process::spawn(self.command.arg("--no-buffer")));
        stream.wait_for("snapshot", |_| true);
        stream
    }
}

impl Answer {
    /// Its JSON; fails the test unless it has this status.
    #[track_caller]
    pub fn is(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{self:#?}");
        serde_json::from_str(&self.text).unwrap_or_default()
    }

    /// Fails the test unless it has this status and gives this reason.
    #[track_caller]
    pub fn refuses(&self, status: u16, reason: &str) {
        assert!(self.status == status && self.text.contains(reason), "{reason:?} in {self:#?}");
    }

    /// The first header of that name, which is in lower case; empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers[name][0].as_str().unwrap_or_default()
    }
}

/// A subscriber, which exits when the server ends the stream.
pub struct EventStream(pub Process);

impl EventStream {
    /// Waits for an event of that name whose data is `wanted`.
    #[track_caller]
    pub fn wait_for(&self, name: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        self.0.wait_for(name, |lines| named(lines, name).find(&wanted))
    }

    /// The data of the events of that name so far.
    pub fn events(&self, name: &str) -> Vec<Value> {
        self.0.wait_for(name, |lines| Some(named(lines, name).collect()))
    }
}

fn named(lines: &[String], name: &str) -> impl Iterator<Item = Value> {
    let pairs = lines.windows(2).filter(move |pair| pair[0].strip_prefix("event: ") == Some(name));
    pairs.map(|pair| serde_json::from_str(pair[1].strip_prefix("data: ").unwrap()).unwrap())
}
