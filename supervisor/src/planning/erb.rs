//! The ERB in `sidekiq.yml`: run by Ruby, or failing that, left out.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cluster_config::text;

use super::ORIGIN;

/// What [`strip`] leaves of a tag that prints. A number, so that it can stand for a weight.
pub(super) const UNKNOWN: &str = "0000000000000001";

const PATIENCE: Duration = Duration::from_secs(30);

/// Answers with the text, or with an error's class alone: its message may quote a secret.
const RENDER: &str = r#"
  require "erb"
  require "yaml"
  answer = $stdout.dup
  $stdout.reopen(File::NULL)
  begin
    template = ERB.new($stdin.binmode.read.force_encoding("UTF-8"), trim_mode: "-")
    template.filename = ARGV.shift
    answer.binmode.write(template.result)
  rescue StandardError, ScriptError => error
    answer.write(error.class.name)
    exit 1
  end
"#;

pub(super) fn render(template: &str, path: &Path, environment: &str) -> Result<String> {
    if !template.contains("<%") {
        return Ok(template.to_owned());
    }
    // A socket rather than pipes, because it can time out without a thread.
    let (ours, theirs) = UnixStream::pair()?;
    let mut ruby = Command::new("ruby")
        .args(["-e", RENDER])
        .arg(path)
        .envs([("RAILS_ENV", environment), ("RACK_ENV", environment)])
        .current_dir(&ORIGIN.directory)
        .stdin(OwnedFd::from(theirs.try_clone()?))
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::null())
        .spawn()
        .context("cannot run ruby")?;
    let answer = exchange(ours, template);
    if answer.is_err() {
        let _ = ruby.kill();
    }
    let succeeded = ruby.wait()?.success();
    let answer = text::decode(&answer.context("Ruby did not answer")?)?;
    ensure!(succeeded, "Ruby raised {answer:.80}");
    Ok(answer)
}

fn exchange(mut ruby: UnixStream, template: &str) -> io::Result<Vec<u8>> {
    ruby.set_read_timeout(Some(PATIENCE))?;
    ruby.set_write_timeout(Some(PATIENCE))?;
    ruby.write_all(template.as_bytes())?;
    ruby.shutdown(Shutdown::Write)?;
    let mut answer = Vec::new();
    ruby.take(text::MAX_BYTES as u64 + 1).read_to_end(&mut answer)?;
    Ok(answer)
}

/// The template without its code. Every branch of a condition stays.
pub(super) fn strip(template: &str) -> String {
    let mut pieces = template.split("<%");
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (code, after) = piece.split_once("%>").unwrap_or((piece, ""));
        if code.starts_with('=') {
            plain.push_str(UNKNOWN);
        }
        plain.push_str(after);
    }
    plain
}
