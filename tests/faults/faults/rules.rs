//! An operator who pauses, slows and moves a class while its jobs keep coming.

use cluster_store::keys;

use crate::fleet::{Fleet, SOON};
use crate::host::Host;
use crate::journal::{self, Attempt};
use crate::load::{OPEN, RULED};
use crate::now;

const CLASS: &str = "RuledJob";
const LOWER_RATE: usize = 8;

pub(super) fn change(fleet: &Fleet, host: &Host) {
    let set = |verb: &str, value: &[&str]| {
        host.ctl(&[&[verb, "--class", CLASS], value].concat()).succeeds();
    };
    let attempts_since = |time: f64| -> Vec<Attempt> {
        let mut all = journal::attempts(&journal::read());
        let ruled = fleet.producer.numbers_on(RULED).into_iter().filter_map(|it| all.remove(&it));
        ruled.flatten().filter(|attempt| attempt.start > time).collect()
    };
    let held = || fleet.servers.master.query::<usize>(&["LLEN", &keys::held(OPEN, CLASS)]);

    set("pause", &[]);
    fleet.expect_within(SOON, "the class's jobs to end", || {
        fleet.keys(&["cluster:class_*"]).is_empty()
    });
    let (paused_at, held_before) = (now(), held());
    fleet.expect_within(SOON, "its jobs to be held", || held() > held_before + LOWER_RATE);
    fleet.expect("none of them to start", attempts_since(paused_at).is_empty());

    set("limit", &["1"]);
    set("rate", &[&format!("{LOWER_RATE}/1s")]);
    set("route", &["limited"]);
    set("unpause", &[]);
    fleet.expect_within(SOON, "them to run", || attempts_since(paused_at).len() > LOWER_RATE * 2);
    let attempts = attempts_since(paused_at);
    let most = |counts: Vec<(f64, usize)>| counts.into_iter().map(|(_, count)| count).max();
    fleet.expect("one at a time", most(journal::running_at_each_start(&attempts)) == Some(1));
    let starts = most(journal::starts_in_the_second_before_each(&attempts));
    fleet.expect(&format!("the lower rate, not {starts:?}"), starts <= Some(LOWER_RATE + 1));

    ["route", "rate", "limit"].into_iter().for_each(|verb| set(verb, &["default"]));
    fleet.expect("no rule of the operator's", fleet.keys(&["cluster:rule_overrides"]).is_empty());
}
