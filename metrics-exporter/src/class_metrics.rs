//! Metrics of the classes that have a rule or held jobs: the same from every host.

use std::collections::BTreeMap;
use std::io;

use cluster_store::rules::{self, ClassRules};
use cluster_store::{Connection, Result, held};

use crate::exposition::{Exposition, Labels};

#[derive(Default)]
pub(crate) struct ClassMetrics(BTreeMap<String, Row>);

#[derive(Default)]
struct Row {
    held: u64,
    rules: ClassRules,
}

/// A name, its help, and its value where it has one.
type ClassGauge = (&'static str, &'static str, fn(&Row) -> Option<f64>);

const GAUGES: [ClassGauge; 4] = [
    ("cluster_class_held_jobs", "Jobs of the class that a rule has set aside.", |row| {
        Some(row.held as f64)
    }),
    ("cluster_class_paused", "1 if it is paused.", |row| Some(row.rules.paused.into())),
    ("cluster_class_limit", "Most of its jobs that may run at once.", |row| {
        row.rules.limit.map(f64::from)
    }),
    ("cluster_class_rate_per_second", "The starts that its rate allows.", |row| {
        row.rules.rate.map(|rate| f64::from(rate.starts()) / rate.period().as_secs_f64())
    }),
];

impl ClassMetrics {
    pub(crate) fn read(connection: &mut Connection) -> Result<Self> {
        let restrained = rules::of_classes(connection)?.into_iter().filter(|(_, it)| it.restrain());
        let mut rows =
            BTreeMap::from_iter(restrained.map(|(it, rules)| (it, Row { held: 0, rules })));
        for list in held::lists(connection)? {
            rows.entry(list.class).or_default().held += list.jobs;
        }
        Ok(Self(rows))
    }

    pub(crate) fn write(&self, out: &mut Exposition<'_>) -> io::Result<()> {
        for (name, help, value) in GAUGES {
            let series = self
                .0
                .iter()
                .filter_map(|(class, row)| Some((Labels::one("worker", class), value(row)?)));
            out.gauge(name, help, series)?;
        }
        Ok(())
    }
}
