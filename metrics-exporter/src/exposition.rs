//! Prometheus's text format, version 0.0.4, written as it is produced.
//!
//! A thousand job classes make megabytes of text. Encoding them from a registry of metric objects
//! would take more memory than all the rest of the exporter.

use std::borrow::Borrow;
use std::io::{self, Write};

use cluster_protocol::job_metrics::{BUCKET_BOUNDS, Histogram};

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Labels, escaped and ready to stand between braces.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Labels(String);

impl Labels {
    pub(crate) fn one(name: &str, value: &str) -> Self {
        Self::default().and(name, value)
    }

    pub(crate) fn and(mut self, name: &str, value: &str) -> Self {
        self.0.extend([self.separator(), name, "=\""]);
        for character in value.chars() {
            match character {
                '\\' => self.0.push_str(r"\\"),
                '"' => self.0.push_str(r#"\""#),
                '\n' => self.0.push_str(r"\n"),
                other => self.0.push(other),
            }
        }
        self.0.push('"');
        self
    }

    pub(crate) fn join(mut self, more: &Self) -> Self {
        self.0.extend([self.separator(), &more.0]);
        self
    }

    fn separator(&self) -> &'static str {
        if self.0.is_empty() { "" } else { "," }
    }
}

/// The only sample of a metric without labels.
pub(crate) fn single(value: f64) -> [(Labels, f64); 1] {
    [(Labels::default(), value)]
}

pub(crate) struct Exposition<'a>(pub(crate) &'a mut dyn Write);

impl Exposition<'_> {
    pub(crate) fn gauge(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Borrow<Labels>, f64)>,
    ) -> io::Result<()> {
        self.plain(name, "gauge", help, samples)
    }

    pub(crate) fn counter(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Borrow<Labels>, f64)>,
    ) -> io::Result<()> {
        self.plain(name, "counter", help, samples)
    }

    /// Leaves out histograms that have seen nothing, since each costs thirteen series.
    pub(crate) fn histogram<'h>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, &'h Histogram)>,
    ) -> io::Result<()> {
        self.header(name, "histogram", help)?;
        let bounds = BUCKET_BOUNDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let bounds: Vec<String> = bounds.collect();
        let (sum_name, count_name) = (format!("{name}_sum"), format!("{name}_count"));
        for (labels, histogram) in samples.into_iter().filter(|(_, seen)| seen.count() > 0) {
            let start = format!("{name}_bucket{{{}{}le=\"", labels.0, labels.separator());
            let mut count = 0_u64;
            for (bucket, bound) in bounds.iter().enumerate() {
                count = count.saturating_add(histogram.buckets.get(bucket).copied().unwrap_or(0));
                writeln!(self.0, "{start}{bound}\"}} {count}")?;
            }
            self.sample(&sum_name, &labels, histogram.sum)?;
            self.sample(&count_name, &labels, count as f64)?;
        }
        Ok(())
    }

    fn plain(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Borrow<Labels>, f64)>,
    ) -> io::Result<()> {
        self.header(name, kind, help)?;
        samples
            .into_iter()
            .try_for_each(|(labels, value)| self.sample(name, labels.borrow(), value))
    }

    fn header(&mut self, name: &str, kind: &str, help: &str) -> io::Result<()> {
        writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}")
    }

    fn sample(&mut self, name: &str, labels: &Labels, value: f64) -> io::Result<()> {
        match labels.0.as_str() {
            "" => writeln!(self.0, "{name} {value}"),
            labels => writeln!(self.0, "{name}{{{labels}}} {value}"),
        }
    }
}

/// What `write` puts out, as text.
#[cfg(test)]
pub(crate) fn text_of(write: impl FnOnce(&mut Exposition<'_>) -> io::Result<()>) -> String {
    let mut text = Vec::new();
    write(&mut Exposition(&mut text)).unwrap();
    String::from_utf8(text).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_value_cannot_end_its_sample() {
        let labels = Labels::one("worker", "A\"} 1\nup{b=\"\\");
        let text = text_of(|out| out.gauge("busy", "Help.", [(labels, 2.0)]));
        assert_eq!(text.lines().last(), Some(r#"busy{worker="A\"} 1\nup{b=\"\\"} 2"#));
    }

    #[test]
    fn buckets_are_cumulative_and_end_at_the_count() {
        let (seen, unseen) = (Histogram { sum: 1.5, buckets: vec![2, 0, 1] }, Histogram::default());
        let samples = [(Labels::one("q", "a"), &seen), (Labels::one("q", "b"), &unseen)];
        let text = text_of(|out| out.histogram("t", "Help.", samples));
        let lines: Vec<&str> = text.lines().skip(2).collect();
        assert_eq!(
            lines[1..3],
            [r#"t_bucket{q="a",le="0.25"} 2"#, r#"t_bucket{q="a",le="0.5"} 3"#]
        );
        assert_eq!(
            lines[10..],
            [r#"t_bucket{q="a",le="+Inf"} 3"#, r#"t_sum{q="a"} 1.5"#, r#"t_count{q="a"} 3"#]
        );
    }
}
