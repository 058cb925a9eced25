//! The length of every deadline of the parent that the user does not set.

use std::time::Duration;

// A child's life.

/// For a program to show that it can be a mold, or keeps time limits.
pub(crate) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a new worker that cannot say when it is ready has to stay alive.
pub(crate) const TRIAL_TIME: Duration = Duration::from_secs(1);
pub(crate) const SERVICE_BOOT_TIMEOUT: Duration = Duration::from_secs(60);
/// Redis may have to wait for its predecessor, and then replay a large log.
pub(crate) const REDIS_BOOT_TIMEOUT: Duration = Duration::from_secs(3600);

/// Beyond the timeout: Sidekiq takes up to three more seconds to requeue and unwind its jobs.
pub(crate) const STOP_MARGIN: Duration = Duration::from_secs(5);
/// Beyond the timeout, for a worker whose memory is wanted back.
pub(crate) const RECYCLE_MARGIN: Duration = Duration::from_secs(2);
pub(crate) const SERVICE_STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// Redis syncs its log before it exits.
pub(crate) const REDIS_STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// For the last jobs of a worker that a group with a range has retired.
pub(crate) const NEVER: Duration = Duration::from_secs(10 * 366 * 86_400);
/// A process that survives KILL for this long is stuck in the kernel.
pub(crate) const ABANDON_AFTER: Duration = Duration::from_secs(10);

/// After a pause of the whole machine every worker looks silent; this lets a healthy one speak up.
pub(crate) const SECOND_LOOK: Duration = Duration::from_secs(2);

/// Between the failures of one instance.
pub(crate) const RETRY_DELAY: Doubling =
    Doubling { first: Duration::from_millis(500), max: Duration::from_secs(30) };
/// A child that was ready for this long had recovered, and its instance's back-off starts over.
pub(crate) const RECOVERED_AFTER: Duration = Duration::from_secs(10);
/// For workers that are over a memory limit from their first check, which a new one will be too.
pub(crate) const MEMORY_EXEMPTION: Doubling =
    Doubling { first: Duration::from_secs(5), max: Duration::from_secs(300) };

// Jobs that overrun.

/// Beyond a job's deadline, for its worker to report that itself.
pub(crate) const OVERRUN_MARGIN: Duration = Duration::from_millis(500);
/// How often a worker is looked at that has a culprit, or is silent past a deadline.
pub(crate) const CULPRIT_CHECK: Duration = Duration::from_millis(200);
/// A worker whose report is this old runs no Ruby but that of one thread.
pub(crate) const SILENT_AFTER: Duration = Duration::from_secs(3);
/// No worker is replaced for a culprit sooner after it was ready, so that forks stay few.
pub(crate) const SHORTEST_LIFE: Duration = Duration::from_secs(1);

// After the parent has been killed.

/// Beyond the timeout, the guard kills the workers this late, and leaves the rest of the margin to Redis.
pub(crate) const GUARD_WORKER_MARGIN: Duration = STOP_MARGIN.saturating_sub(Duration::from_secs(1));
pub(crate) const GUARD_REDIS_MARGIN: Duration =
    STOP_MARGIN.saturating_sub(Duration::from_millis(100));
/// Beyond the timeout, what the guard asks of systemd. Requeuing may have to wait for Redis.
pub(crate) const GUARD_SYSTEMD_MARGIN: Duration = Duration::from_secs(30);
/// Beyond the timeout, the next parent waits this long for the old private Redis to be stopped.
pub(crate) const OLD_REDIS_MARGIN: Duration = STOP_MARGIN.saturating_add(Duration::from_secs(1));
/// The old exporter takes a moment to die and free its port.
pub(crate) const OLD_LISTENER_TIMEOUT: Duration = Duration::from_millis(300);

// Helpers and clients.

/// For one dead worker's jobs. A replacement waits for this; what is left returns with the lease.
pub(crate) const RECOVERY_TIMEOUT: Duration = Duration::from_secs(5);
/// A process that a dead child left, and that outlasts KILL for this long, is left alone.
pub(crate) const LEFTOVER_KILL_TIMEOUT: Duration = Duration::from_secs(2);
/// For reading the config again.
pub(crate) const PLAN_TIMEOUT: Duration = Duration::from_secs(60);
/// For Ruby to run the ERB of one file.
pub(crate) const ERB_TIMEOUT: Duration = Duration::from_secs(30);
/// For a client of the control socket to send its request, and to read the last reply.
pub(crate) const CONTROL_CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Doubling {
    first: Duration,
    pub(crate) max: Duration,
}

impl Doubling {
    /// Nothing with no `repeats`, then the first length, doubled each time.
    pub(crate) fn after(&self, repeats: u32) -> Duration {
        repeats
            .checked_sub(1)
            .map_or(Duration::ZERO, |n| self.max.min(self.first * (1 << n.min(16))))
    }
}
