//! The threads of a worker.
//!
//! ```text
//! Process
//! └── Station      one for each Redis: a keeper (lease, heartbeat, schedule), a watch and,
//!     │            given death handlers, a thread that runs them for poison jobs
//!     └── Shift    one for each running capsule: a fetcher and the runners of jobs
//! ```
//!
//! Runners never talk to Redis for the library's sake. They leave a job's fate with the shift, and
//! the fetcher settles all that have piled up in the round trip that also claims the next ones.

mod bell;
mod deaths;
mod fetcher;
mod keeper;
mod menu;
mod outage;
mod prefetch;
mod runner;
mod served;
mod shift;
mod shortlist;
mod station;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use cluster_protocol::job_metrics::JobMetrics;
use cluster_store::lane::Fate;
use cluster_store::presence::Info;
use nix::sys::signal::{SigSet, Signal};
use parking_lot::Mutex;

pub(crate) use self::bell::Bell;
pub(crate) use self::shift::Shift;
pub(crate) use self::station::Station;
use crate::app::App;
use crate::context::Venue;
use crate::{Capsule, Client, Error};

pub(crate) const REDIS_TIMEOUT: Duration = Duration::from_secs(5);

/// How long an interrupted job has to return.
const GRACE: Duration = Duration::from_secs(1);

/// How long each of a stop's last words to Redis may take beyond the timeout.
const FAREWELL: Duration = Duration::from_secs(2);

/// What the program around a worker wants of it.
pub(crate) struct Oversight {
    /// The process belongs to a host program, so signals from the Web UI are not passed on.
    pub embedded: bool,
    pub wants_metrics: bool,
    /// While this file exists, jobs that a stop cuts short count as having killed the process.
    pub blame_marker: Option<PathBuf>,
}

impl Oversight {
    pub(crate) const EMBEDDED: Self =
        Self { embedded: true, wants_metrics: false, blame_marker: None };
}

/// What all threads of a worker share.
pub(crate) struct Process {
    app: App,
    /// Without the queues and threads, which each station fills in.
    pub info: Info,
    pub quiet: AtomicBool,
    /// Rings when a job starts or ends, or a shift comes to rest.
    pub changed: Bell,
    pub metrics: Option<Mutex<JobMetrics>>,
    blame_marker: Option<PathBuf>,
    lanes: AtomicU64,
}

impl Process {
    pub(crate) fn new(app: App, tag: String, oversight: Oversight) -> Arc<Self> {
        let own_name = || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into();
        let hostname = crate::flags::variable("DYNO").unwrap_or_else(own_name);
        let pid = std::process::id();
        let info = Info {
            identity: format!("{hostname}:{pid}:{}", cluster_store::random_hex(6)),
            hostname,
            pid,
            started_at: cluster_store::now(),
            tag,
            labels: vec!["rust".to_owned()],
            concurrency: 0,
            queues: Vec::new(),
            capsules: Vec::new(),
            version: concat!("cluster-worker ", env!("CARGO_PKG_VERSION")),
            embedded: oversight.embedded,
        };
        Arc::new(Self {
            app,
            info,
            quiet: false.into(),
            changed: Bell::default(),
            metrics: oversight.wants_metrics.then(Mutex::default),
            blame_marker: oversight.blame_marker,
            lanes: 0.into(),
        })
    }

    /// What becomes of a job that a stop has cut short.
    fn fate_of_the_interrupted(&self) -> Fate {
        let to_blame = self.blame_marker.as_ref().is_some_and(|marker| marker.exists());
        if to_blame { Fate::Blame } else { Fate::Back }
    }
}

pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    let spawned = std::thread::Builder::new().name(name.to_owned()).spawn(work);
    spawned.map(drop).map_err(|error| Error::fault(format!("cannot start a thread: {error}")))
}

/// For a thread that waits on Redis. A job's subprocess that ends while its thread is starting
/// another would interrupt that wait, and the reply would be lost.
fn spawn_undisturbed(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    spawn(name, || {
        let _ = SigSet::from(Signal::SIGCHLD).thread_block();
        work();
    })
}

pub(crate) fn start_shift(
    station: &Arc<Station>,
    capsule: &Capsule,
    client: &Client,
) -> Result<Arc<Shift>, Error> {
    let shift = Shift::new(&station.process, capsule, Venue::new(&capsule.name, client.clone()));
    let runners = (0..capsule.concurrency).try_for_each(|place| {
        let (station, shift) = (Arc::clone(station), Arc::clone(&shift));
        spawn("job", move || runner::run(&station, &shift, place))
    });
    let fetcher = fetcher::Fetcher::new(station, &shift, capsule);
    station.add(&shift);
    runners
        .and_then(|()| spawn_undisturbed("fetcher", || fetcher.run()))
        .inspect_err(|_| shift.quiet())?;
    Ok(shift)
}

/// Drains shifts side by side, and hands back what has not ended by `deadline`.
pub(crate) fn end_shifts(shifts: &[Arc<Shift>], deadline: Instant) {
    shifts.iter().for_each(|shift| shift.quiet());
    shifts.iter().for_each(|shift| shift.wait_for_jobs(deadline));
    shifts.iter().for_each(|shift| shift.interrupt());
    let last_chance = Instant::now() + GRACE;
    shifts.iter().for_each(|shift| shift.wait_for_jobs(last_chance));
    shifts.iter().for_each(|shift| shift.abandon());
    let deadline = deadline.max(Instant::now() + FAREWELL);
    shifts.iter().for_each(|shift| shift.wait_until_settled(deadline));
}

pub(crate) fn close_stations(stations: &[Arc<Station>]) {
    let deadline = Instant::now() + FAREWELL;
    stations.iter().for_each(|station| station.close());
    stations.iter().for_each(|station| station.wait_until_closed(deadline));
}
