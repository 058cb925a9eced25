//! Due jobs that the app's client middleware puts off again and again.

use cluster_store::keys;

use crate::fleet::{Fleet, SOON, comes_true_within};
use crate::host::Host;
use crate::journal;

/// From the second time on, what is written back is the very entry that was read.
const TIMES: usize = 3;

pub(super) fn defer_again(fleet: &Fleet, host: &Host) {
    let [ruby_queue, _] = host.own_queues();
    let jobs = fleet.producer.schedule_held(&vec![ruby_queue; 3]);
    let none_is_scheduled = || fleet.keys(&[keys::SCHEDULE]).is_empty();
    let all_were_deferred = || {
        let journal = journal::read();
        jobs.iter().all(|number| journal::count(&journal, "deferred", *number) >= TIMES)
    };
    comes_true_within(SOON, || all_were_deferred() || none_is_scheduled());
    fleet.expect("the jobs to stay in `schedule` while they are put off", all_were_deferred());
    journal::release(&jobs);
    fleet.expect_within(SOON, "the jobs to leave `schedule`", none_is_scheduled);
}
