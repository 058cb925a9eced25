//! A value made from files, and made again when they change.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use crate::sync::lock;

/// A file that changed more recently than this may be half written.
const SETTLING_TIME: Duration = Duration::from_millis(250);

type Stamp = Option<(SystemTime, [u64; 4])>;
type Loader<T> = Box<dyn Fn() -> anyhow::Result<T> + Send + Sync>;

pub(crate) struct Reloading<T> {
    files: Vec<PathBuf>,
    load: Loader<T>,
    state: Mutex<State<T>>,
}

struct State<T> {
    stamps: Vec<Stamp>,
    last_good: Arc<T>,
    broken: bool,
}

impl<T> Reloading<T> {
    pub(crate) fn new(
        files: Vec<PathBuf>,
        load: impl Fn() -> anyhow::Result<T> + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let state = State { stamps: stamps(&files), last_good: Arc::new(load()?), broken: false };
        Ok(Self { files, load: Box::new(load), state: Mutex::new(state) })
    }

    /// The value of the files when they were last valid.
    pub(crate) fn last_good(&self) -> Arc<T> {
        self.refresh().0
    }

    /// The value of the files as they are; `None` while they are invalid.
    pub(crate) fn current(&self) -> Option<Arc<T>> {
        let (value, broken) = self.refresh();
        (!broken).then_some(value)
    }

    fn refresh(&self) -> (Arc<T>, bool) {
        let mut state = lock(&self.state);
        let stamps = stamps(&self.files);
        let unsettled = |stamp: &Stamp| {
            stamp.is_some_and(|(time, _)| time.elapsed().is_ok_and(|age| age < SETTLING_TIME))
        };
        let mut changed = stamps.iter().zip(&state.stamps).filter(|(new, old)| new != old);
        if stamps != state.stamps && !changed.any(|(new, _)| unsettled(new)) {
            let loaded = (self.load)();
            (state.stamps, state.broken) = (stamps, loaded.is_err());
            match loaded {
                Ok(value) => state.last_good = Arc::new(value),
                Err(error) => {
                    tracing::error!(error = format!("{error:#}"), "a changed file is invalid")
                }
            }
        }
        (Arc::clone(&state.last_good), state.broken)
    }
}

fn stamps(files: &[PathBuf]) -> Vec<Stamp> {
    let stamp = |file: &PathBuf| {
        let meta = fs::metadata(file).ok()?;
        Some((
            meta.modified().ok()?,
            [meta.ino(), meta.len(), meta.mode().into(), meta.uid().into()],
        ))
    };
    files.iter().map(stamp).collect()
}
