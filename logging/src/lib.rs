//! One log line per event on stderr, as text or JSON, for every binary of `cluster`.
//!
//! JSON lines have `severity`, `time`, `message` and the event's fields. A field whose name ends
//! in `.json` holds JSON text and is embedded as it is: `running_jobs.json = %text`.
//!
//! If stderr is systemd's journal, each line begins with its priority, which the journal takes off.

mod journal;
mod line;
mod stderr;

use std::io::{IsTerminal, Write};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::journal::Journal;
pub use crate::line::push_printable;
use crate::stderr::Stderr;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// What `CLUSTER_LOG_FORMAT` says, if anything.
    pub fn from_env() -> Option<Self> {
        clap::ValueEnum::from_str(&std::env::var("CLUSTER_LOG_FORMAT").ok()?, true).ok()
    }

    /// What `CLUSTER_LOG_FORMAT` says; else text on a terminal and JSON elsewhere.
    pub fn detect() -> Self {
        let on_terminal = std::io::stderr().is_terminal();
        Self::from_env().unwrap_or(if on_terminal { Self::Text } else { Self::Json })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Json => "json",
        }
    }
}

/// Installs the global logger, unless there is one. `RUST_LOG` sets the levels (default `info`).
pub fn init(format: Format) {
    install(format, Stderr::waiting());
}

/// Like [`init`], but a line that stderr cannot take at once is dropped and counted.
pub fn init_without_waiting(format: Format) {
    install(format, Stderr::never_waiting());
}

/// Prints the error that ends a program as plain text, which may have several lines.
pub fn print_error(text: &str) {
    let lines = Journal::detect().mark(Level::ERROR, format!("{text}\n"));
    // There is nowhere to report that stderr is gone.
    let _ = std::io::stderr().write_all(lines.as_bytes());
}

fn install(format: Format, stderr: Stderr) {
    let levels = std::env::var("RUST_LOG")
        .ok()
        .filter(|directives| !directives.trim().is_empty())
        .and_then(|directives| directives.parse().ok())
        .unwrap_or_else(|| Targets::new().with_default(Level::INFO));
    let lines = Lines { format, stderr, journal: Journal::detect() };
    let subscriber = tracing_subscriber::registry().with(levels).with(lines);
    // A forked child keeps its parent's logger.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

struct Lines {
    format: Format,
    stderr: Stderr,
    journal: Journal,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = *event.metadata().level();
        let render = |dropped| self.journal.mark(level, line::render(self.format, event, dropped));
        self.stderr.write(render);
    }
}
