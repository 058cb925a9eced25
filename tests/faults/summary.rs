//! The result of any number of runs.

use std::collections::BTreeMap;
use std::fmt;

const LINE_START: &str = "summary ";

#[derive(Default)]
pub(crate) struct Summary {
    /// By place in the table and name.
    rows: BTreeMap<(usize, String), usize>,
    pub failures: Vec<String>,
}

impl Summary {
    pub(crate) fn count(&mut self, place: usize, name: impl Into<String>, count: usize) {
        *self.rows.entry((place, name.into())).or_default() += count;
    }

    pub(crate) fn add(&mut self, other: Self) {
        other.rows.into_iter().for_each(|((place, name), count)| self.count(place, name, count));
        self.failures.extend(other.failures);
    }

    pub(crate) fn to_line(&self) -> String {
        format!("{LINE_START}{}", serde_json::json!([Vec::from_iter(&self.rows), self.failures]))
    }

    pub(crate) fn from_line(line: &str) -> Option<Self> {
        let (rows, failures): (Vec<_>, _) =
            serde_json::from_str(line.strip_prefix(LINE_START)?).ok()?;
        Some(Self { rows: rows.into_iter().collect(), failures })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| | Count |\n|---|---|")?;
        self.rows.iter().try_for_each(|((_, name), count)| writeln!(f, "| {name} | {count} |"))
    }
}
