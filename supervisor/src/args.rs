//! The command line of `cluster`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Parser;
use cluster_config::units::parse_duration;
use cluster_config::{
    ListedQueue, Listen, OnExit, Processes, QueueOrder, SidekiqFile, Start, Worker, text,
};
use cluster_logging::Format;

const EXAMPLES: &str = "\
Examples:
  cluster -e production -C config/sidekiq.yml
      In a Ruby app: what `bundle exec sidekiq` does with these arguments
  cluster '*'
      One worker for all queues
  cluster mailers,default cronjob
      Two workers; the second serves cronjob and every cronjob:* queue
  cluster 'urgency=high&resource_boundary!=cpu' '*'
      One worker for the queues that the selector matches, and one for all
  cluster images -- ./resize --queues {queues}
      Any program as the worker

Flags win over the environment, then comes cluster.toml, then what the app tells Sidekiq.
Exit status: 0 after a requested stop, 1 after a fault, 2 if nothing was started.";

/// Runs a worker process for each queue group, and keeps them as one unit.
#[derive(Clone, Parser)]
#[command(name = "cluster", version, args_override_self = true, after_help = EXAMPLES)]
pub struct Args {
    /// Queue names (a,b), a selector (urgency=high) or * [default: the groups in cluster.toml, else
    /// Sidekiq's own queues]
    #[arg(value_name = "GROUP")]
    pub groups: Vec<String>,

    /// The program to run as each worker, with {queues}, {concurrency} and {worker_id} replaced
    #[arg(last = true, value_name = "COMMAND")]
    pub command: Vec<String>,

    /// The config file, or Sidekiq's if it is YAML; give both by repeating the flag
    /// [default: ./cluster.toml and config/sidekiq.yml, if present]
    #[arg(short = 'C', long, value_name = "FILE")]
    pub config: Vec<PathBuf>,

    /// Instead of a GROUP, a queue as Sidekiq takes it; repeat it for more. Without weights, the
    /// order is strict
    #[arg(
        short,
        long,
        value_name = "NAME[,WEIGHT]",
        conflicts_with = "groups",
        help_heading = "Queues"
    )]
    pub queue: Vec<ListedQueue>,

    /// A queue catalog in YAML; may be repeated
    #[arg(long, value_name = "FILE", help_heading = "Queues")]
    pub catalog: Vec<PathBuf>,

    /// Serve all known queues except each group's own
    #[arg(short, long, help_heading = "Queues")]
    pub negate: bool,

    /// Require every group to be a selector
    #[arg(long, alias = "experimental-queue-selector", help_heading = "Queues")]
    pub queue_selector: bool,

    /// How a worker picks among its queues [default: as in sidekiq.yml, else weighted]
    #[arg(long, help_heading = "Queues")]
    pub order: Option<QueueOrder>,

    /// Threads per worker [default: the app's, else a group's number of queues + 1]
    #[arg(short, long, value_name = "N", help_heading = "Workers")]
    pub concurrency: Option<u32>,

    /// Use the number of queues + 1 as threads, but at most this; 0 is no ceiling [default: 50]
    #[arg(short, long, value_name = "N", help_heading = "Workers")]
    pub max_concurrency: Option<u32>,

    /// Use the number of queues + 1 as threads, but at least this [default: 0]
    #[arg(long, value_name = "N", help_heading = "Workers")]
    pub min_concurrency: Option<u32>,

    /// Workers per group; auto is one for each usable CPU [default: SIDEKIQ_COUNT, or 1]
    #[arg(long, value_name = "N|auto", help_heading = "Workers")]
    pub processes: Option<Processes>,

    /// The app's environment [default: APP_ENV, RAILS_ENV, RACK_ENV, or development]
    #[arg(short, long, value_name = "ENV", help_heading = "Workers")]
    pub environment: Option<String>,

    /// The Rails directory or Ruby file for Sidekiq to load [default: the current directory]
    #[arg(short, long, value_name = "PATH", help_heading = "Workers")]
    pub require: Option<PathBuf>,

    /// A name for the workers in their process titles and in Sidekiq's Web UI
    #[arg(short = 'g', long, help_heading = "Workers")]
    pub tag: Option<String>,

    /// Have Sidekiq log at debug level
    #[arg(short, long, help_heading = "Workers")]
    pub verbose: bool,

    /// What runs the jobs [default: sidekiq with -r or in a Ruby app, else builtin]
    #[arg(long, help_heading = "Workers")]
    pub worker: Option<Worker>,

    /// Start each worker afresh, or load the app once and fork it [default: spawn]
    #[arg(long, help_heading = "Workers")]
    pub start: Option<Start>,

    /// Make Sidekiq fetch so that a crash loses no job, and obey limits and pauses
    #[arg(long, help_heading = "Workers")]
    pub reliable_fetch: bool,

    /// The Redis to use, or private to run one; put a password in REDIS_URL instead
    /// [default: REDIS_URL, or private for the built-in worker]
    #[arg(long, value_name = "URL|private", help_heading = "Workers")]
    pub redis_url: Option<String>,

    /// How long a worker may take to stop [default: the app's, else 25]
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_duration, help_heading = "Supervision")]
    pub timeout: Option<Duration>,

    /// Paces health checks; deaths are seen at once [default: 5]
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_duration, help_heading = "Supervision")]
    pub interval: Option<Duration>,

    /// When a child dies: stop the rest, or replace it [default: stop]
    #[arg(long, help_heading = "Supervision")]
    pub on_exit: Option<OnExit>,

    /// Write the parent's pid here, and refuse a second instance
    #[arg(short = 'P', long, value_name = "FILE", help_heading = "Supervision")]
    pub pidfile: Option<PathBuf>,

    /// Holds the control socket, the private Redis and tokens [default: ./.cluster]
    #[arg(long, value_name = "DIR", help_heading = "Supervision")]
    pub state_dir: Option<PathBuf>,

    /// [default: text on a terminal, else json]
    #[arg(long, help_heading = "Supervision")]
    pub log_format: Option<Format>,

    /// Where the exporter serves /metrics, /liveness and /readiness [default: 127.0.0.1:8082]
    #[arg(long, value_name = "ADDR|off", help_heading = "Metrics")]
    pub metrics_listen: Option<Listen>,

    /// A second address, for /liveness and /readiness alone
    #[arg(long, value_name = "ADDR|off", help_heading = "Metrics")]
    pub health_listen: Option<Listen>,

    /// Run the exporter as its own program, or as a fork of the parent [default: fork]
    #[arg(long, value_name = "START", help_heading = "Metrics")]
    pub exporter_start: Option<Start>,

    /// Print each worker's command
    #[arg(short, long, help_heading = "Without starting anything")]
    pub dryrun: bool,

    /// Print each group's queues, one a line
    #[arg(long, conflicts_with_all = ["dryrun", "explain"], help_heading = "Without starting anything")]
    pub list_queues: bool,

    /// Show each group's queues and settings, where each came from, and what no group serves
    #[arg(long, help_heading = "Without starting anything")]
    pub explain: bool,

    /// Check the arguments, the files and the programs that a start needs
    #[arg(long, help_heading = "Without starting anything")]
    pub check: bool,
}

impl Args {
    /// The `cluster.toml` that `-C` names.
    pub(crate) fn cluster_config(&self) -> Option<&Path> {
        self.config.iter().map(PathBuf::as_path).rfind(|path| !is_yaml(path))
    }

    /// The file of Sidekiq's that `-C` names.
    pub(crate) fn sidekiq_config(&self) -> Option<&Path> {
        self.config.iter().map(PathBuf::as_path).rfind(|path| is_yaml(path))
    }
}

fn is_yaml(path: &Path) -> bool {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("yml" | "yaml" | "erb") => true,
        Some("toml") => false,
        // A pipe can be read only once.
        _ => path.is_file() && text::read(path).is_ok_and(|text| SidekiqFile::is_meant(&text)),
    }
}
