//! Judges a run by the jobs' own records and the times of the faults.

use std::collections::BTreeMap;

use crate::faults::{Fault, Kind};
use crate::fleet::Ending;
use crate::load::{Gap, LIMIT, Queue};

/// Seconds around a fault in which it may be to blame: an acknowledgement can still be on its way
/// when it strikes, and a claimed job can start just after it.
const MARGIN: f64 = 2.0;

/// One attempt at a job.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub pid: i32,
    start: f64,
    done: Option<f64>,
}

/// The runs of each job. A host's lines are in order, and no process is on two hosts.
pub(crate) fn runs(journal: &str) -> BTreeMap<u64, Vec<Run>> {
    let mut runs = BTreeMap::<u64, Vec<Run>>::new();
    for line in journal.lines() {
        let [event, number, pid, time] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
        let (pid, time) = (pid.parse().unwrap(), time.parse().unwrap());
        let runs = runs.entry(number.parse().unwrap()).or_default();
        if event == "start" {
            runs.push(Run { pid, start: time, done: None });
        } else {
            let open = runs.iter_mut().rfind(|run| run.pid == pid && run.done.is_none());
            open.expect("a start before each end").done = Some(time);
        }
    }
    runs
}

#[derive(Default)]
pub(crate) struct Audit {
    jobs: usize,
    done: usize,
    pub lost: Vec<u64>,
    set_aside: usize,
    /// Pushed to a master that died before its replica had them.
    unreplicated: usize,
    /// Those of them that had not run by then.
    lost_by_redis: usize,
    duplicates: BTreeMap<Kind, usize>,
    unexplained: Vec<(u64, Vec<Run>)>,
    /// The most jobs of the limited queue at once, outside freezes and failovers and in all.
    peak: usize,
    peak_in_faults: usize,
}

impl Fault {
    fn is_near(&self, from: f64, to: f64) -> bool {
        from <= self.ended + MARGIN && to >= self.began - MARGIN
    }

    /// Whether it may have kept the run from being acknowledged. Most faults may not.
    fn explains(&self, run: &Run) -> bool {
        match self.kind {
            Kind::Failover | Kind::UncleanFailover => {
                run.done.is_some_and(|done| self.is_near(run.start, done))
            }
            _ => {
                self.victims.contains(&run.pid)
                    && self.is_near(run.start, run.done.unwrap_or(f64::INFINITY))
            }
        }
    }

    fn excuses_excess_at(&self, time: f64) -> bool {
        matches!(self.kind, Kind::Freeze | Kind::Failover | Kind::UncleanFailover)
            && (self.began..=self.ended + MARGIN).contains(&time)
    }
}

impl Audit {
    pub(crate) fn of(
        numbers: impl Iterator<Item = u64>,
        ending: &Ending,
        faults: &[Fault],
        gaps: &[Gap],
    ) -> Self {
        let unclean = || faults.iter().filter(|fault| fault.kind == Kind::UncleanFailover);
        let excused =
            |gap: &&Gap| unclean().any(|fault| fault.is_near(gap.pushed_at, gap.pushed_at));
        let (all_runs, mut audit, mut limited) =
            (runs(&ending.journal), Self::default(), Vec::new());
        for number in numbers {
            let runs = all_runs.get(&number).map_or(&[][..], Vec::as_slice);
            let unreplicated = gaps.iter().filter(excused).any(|gap| gap.numbers.contains(&number));
            audit.jobs += 1;
            audit.unreplicated += usize::from(unreplicated);
            if runs.iter().any(|run| run.done.is_some()) {
                audit.done += 1;
            } else if ending.set_aside.contains(&number) {
                audit.set_aside += 1;
            } else if unreplicated {
                audit.lost_by_redis += 1;
            } else {
                audit.lost.push(number);
            }
            audit.account_for_duplicates(number, runs, faults);
            if Queue::of(number) == Queue::Limited {
                limited.extend(runs);
            }
        }
        audit.measure_peaks(&limited, faults);
        audit
    }

    /// A job may have one run more than it has runs that a fault has struck.
    fn account_for_duplicates(&mut self, number: u64, runs: &[Run], faults: &[Fault]) {
        // A fault that struck the run's own process is a likelier cause than a failover near it.
        let doubt = |fault: &&Fault| (fault.victims.is_empty(), fault.kind == Kind::Failover);
        let cause = |run| faults.iter().filter(|fault| fault.explains(run)).min_by_key(doubt);
        let extra = runs.len().saturating_sub(1);
        let mut causes: Vec<&Fault> = runs.iter().filter_map(cause).collect();
        causes.sort_by_key(doubt);
        causes.truncate(extra);
        if causes.len() < extra {
            self.unexplained.push((number, runs.to_vec()));
        }
        for fault in causes {
            *self.duplicates.entry(fault.kind).or_default() += 1;
        }
    }

    fn measure_peaks(&mut self, runs: &[Run], faults: &[Fault]) {
        let killed_at = |run: &Run| {
            let fault = faults.iter().rfind(|fault| fault.victims.contains(&run.pid));
            fault.map_or(f64::INFINITY, |fault| fault.began.max(run.start))
        };
        let steps = |run: &Run| [(run.start, 1), (run.done.unwrap_or_else(|| killed_at(run)), -1)];
        let mut steps: Vec<(f64, isize)> = runs.iter().flat_map(steps).collect();
        steps.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut running = 0_usize;
        for (time, step) in steps {
            running = running.saturating_add_signed(step);
            self.peak_in_faults = self.peak_in_faults.max(running);
            if step > 0 && !faults.iter().any(|fault| fault.excuses_excess_at(time)) {
                self.peak = self.peak.max(running);
            }
        }
    }

    pub(crate) fn failures(&self) -> Vec<String> {
        let lost = self.lost.iter().map(|number| format!("job {number} is lost"));
        let repeated = self.unexplained.iter();
        let repeated = repeated.map(|(number, runs)| format!("job {number} ran again: {runs:?}"));
        let excess =
            (self.peak > LIMIT).then(|| format!("{} ran at a limit of {LIMIT}", self.peak));
        excess.into_iter().chain(lost.take(20)).chain(repeated.take(20)).collect()
    }
}

pub(crate) fn print(ours: &Audit, stock: &Audit, ending: &Ending) {
    let row = |name: &str, figure: &dyn Fn(&Audit) -> usize| {
        println!("| {name} | {} | {} |", figure(ours), figure(stock));
    };
    println!("| | Ruby and Rust workers | Stock fetch |\n|---|---|---|");
    row("Jobs", &|audit| audit.jobs);
    row("Done", &|audit| audit.done);
    row("**Lost**", &|audit| audit.lost.len());
    row("Set aside in `dead` after three kills", &|audit| audit.set_aside);
    row("Pushed but not replicated at an unclean failover", &|audit| audit.unreplicated);
    row("Of those, lost by Redis before they had run", &|audit| audit.lost_by_redis);
    for kind in ours.duplicates.keys() {
        row(&format!("Ran again: {kind}"), &|audit| audit.duplicates.get(kind).map_or(0, |n| *n));
    }
    row("**Ran again without a fault to explain it**", &|audit| audit.unexplained.len());
    println!("| **Most at once at a limit of {LIMIT}** | {} | |", ours.peak);
    println!("| The same, freezes and failovers included | {} | |", ours.peak_in_faults);
    println!("| **Processes and claims left** | {} | |", ending.leftovers.len());
}

/// Each check can fail.
mod tests {
    use super::*;

    fn fault(kind: Kind, victims: &[i32], began: f64) -> Fault {
        Fault { kind, victims: victims.to_vec(), began, ended: began + 1.0 }
    }

    fn failures(numbers: &[u64], journal: &str, faults: &[Fault], gaps: &[Gap]) -> Vec<String> {
        let ending = Ending { journal: journal.replace(", ", "\n"), ..Ending::default() };
        Audit::of(numbers.iter().copied(), &ending, faults, gaps).failures()
    }

    #[test]
    fn only_an_unclean_failover_excuses_a_missing_job() {
        let gaps = [Gap { numbers: 2..=2, pushed_at: 10.5 }];
        let missing = |kind| failures(&[1, 2], "start 1 7 9", &[fault(kind, &[7], 10.0)], &gaps);
        assert_eq!(missing(Kind::UncleanFailover), ["job 1 is lost"]);
        assert_eq!(missing(Kind::Failover), ["job 1 is lost", "job 2 is lost"]);
    }

    #[test]
    fn a_duplicate_needs_a_fault_that_struck_its_process_at_its_time() {
        let twice = "start 1 7 10, done 1 7 11, start 1 8 20, done 1 8 21";
        for (fault, unexplained) in [
            (fault(Kind::KillHost, &[7], 11.5), 0),
            (fault(Kind::UncleanFailover, &[], 11.5), 0),
            (fault(Kind::KillHost, &[9], 11.5), 1),
            (fault(Kind::KillHost, &[7], 15.0), 1),
            (fault(Kind::RollingRestart, &[], 11.5), 1),
        ] {
            let claim = format!("{fault} at {}", fault.began);
            assert_eq!(failures(&[1], twice, &[fault], &[]).len(), unexplained, "{claim}");
        }
    }

    #[test]
    fn only_a_freeze_or_failover_excuses_a_fourth_job_at_once() {
        let numbers = [5, 10, 15, 20];
        let journal = numbers.map(|n| format!("start {n} 7 10.{n:02}, done {n} 7 11")).join(", ");
        let during = |kind| failures(&numbers, &journal, &[fault(kind, &[8], 10.0)], &[]);
        assert_eq!(during(Kind::KillHost), ["4 ran at a limit of 3"]);
        assert_eq!(during(Kind::Freeze), [""; 0]);
    }
}
