//! Asking an exporter, and reading its answer.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::{PATIENCE, poll};

/// The status and body of a `GET` to a port on loopback.
#[track_caller]
pub fn http_get(port: u16, target: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // Version 1.0, so that the body comes unframed.
    stream.write_all(format!("GET {target} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_else(|| panic!("{answer:?}"));
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

/// The text of `/metrics`.
pub struct Scrape(pub String);

impl Scrape {
    #[track_caller]
    pub fn of(port: u16) -> Self {
        let (status, body) = http_get(port, "/metrics");
        assert_eq!(status, 200, "{body}");
        Self(body)
    }

    /// Scrapes until the [`sum`](Self::sum) of `series` is `value`.
    #[track_caller]
    pub fn when(port: u16, series: &str, value: f64) -> Self {
        let found =
            poll(|| Some(Self::of(port)).filter(|scrape| scrape.sum(series) == Some(value)));
        found.unwrap_or_else(|| panic!("{series} never was {value}\n{}", Self::of(port).0))
    }

    /// The sum of the samples that match, if any do. `series` is a name, then any labels that a
    /// sample must have, with spaces between: `cluster_worker_up group="a"`.
    pub fn sum(&self, series: &str) -> Option<f64> {
        let (name, labels) = series.split_once(' ').unwrap_or((series, ""));
        let value = |line: &str| {
            let (own_labels, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let has =
                |label| ['{', ','].iter().any(|c| own_labels.contains(&format!("{c}{label}")));
            let same_name = own_labels.is_empty() || own_labels.starts_with('{');
            (same_name && labels.split_whitespace().all(has)).then(|| value.parse().unwrap())
        };
        self.0.lines().filter_map(value).reduce(|a, b| a + b)
    }

    /// Fails the test unless each series has its sum.
    #[track_caller]
    pub fn assert(&self, expected: &[(&str, f64)]) {
        for (series, value) in expected {
            assert_eq!(self.sum(series), Some(*value), "{series} in\n{}", self.0);
        }
    }
}
