//! The thread that runs death handlers for poison jobs, whose own process could not.

use std::sync::Arc;

use cluster_store::dead::Deaths;
use cluster_store::{Connection, Result};
use parking_lot::Mutex;

use super::{Bell, REDIS_TIMEOUT, Station};
use crate::context::Venue;
use crate::{Context, Failure, Payload};

/// The lists that the last beat has named.
#[derive(Default)]
pub(super) struct Waiting {
    lists: Mutex<Vec<Deaths>>,
    pub bell: Bell,
}

impl Waiting {
    pub(super) fn set(&self, lists: Vec<Deaths>) {
        let is_any = !lists.is_empty();
        *self.lists.lock() = lists;
        if is_any {
            self.bell.ring();
        }
    }
}

pub(super) fn run(station: &Station) {
    // Kept until Redis has heard of it, so that an outage runs no handler twice.
    let mut handled = None;
    while !station.is_closing() {
        let mut connection = Connection::lazy(&station.url, REDIS_TIMEOUT);
        let lists = station.deaths.lists.lock().clone();
        for list in &lists {
            if let Err(error) = work_off(station, &mut connection, list, &mut handled) {
                // The next beat names the list again.
                tracing::warn!(queue = list.queue(), %error, "cannot run death handlers for now");
                break;
            }
        }
        drop(connection);
        station.deaths.bell.wait(None);
    }
}

fn work_off(
    station: &Station,
    connection: &mut Connection,
    list: &Deaths,
    handled: &mut Option<Vec<u8>>,
) -> Result<()> {
    let Some(venue) = venue_for(station, list.queue()) else { return Ok(()) };
    while let Some(job) = list.next(connection, &station.owner, handled.as_deref())? {
        if let Ok(payload) = cluster_store::Payload::parse(job.as_slice()) {
            let text = |name| payload.text(name).unwrap_or_default().into_owned();
            let failure = Failure::new(text("error_class"), text("error_message"));
            let context = Context::new(Payload(payload), list.queue().into(), Arc::clone(&venue));
            station.process.app.mourn(&context, &failure);
        }
        *handled = Some(job);
        connection.allow_retry();
    }
    Ok(())
}

/// That of a running capsule which serves the queue.
fn venue_for(station: &Station, queue: &str) -> Option<Arc<Venue>> {
    let (shifts, served) = (station.shifts(), station.served.read());
    let running =
        |name: &str| shifts.iter().find(|it| it.venue.capsule == name && it.is_fetching());
    served.capsules_for(queue).find_map(running).map(|shift| Arc::clone(&shift.venue))
}
