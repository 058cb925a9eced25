//! External authorization: may this person see queues with this label?

mod client;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cluster_config::Config;
use cluster_config::admin::Identity;
use serde::Serialize;

use self::client::Client;
use crate::lock;

const CACHE_TIME: Duration = Duration::from_secs(6 * 60 * 60);

/// The body that the service gets. The names are GitLab's.
#[derive(Serialize)]
pub(crate) struct Question {
    pub(crate) user_identifier: String,
    pub(crate) project_classification_label: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user_ldap_dn: Option<String>,
    pub(crate) identities: Vec<Identity>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Granted,
    /// With the reason to show.
    Denied(String),
    /// The service gave no verdict. That denies too, but is not remembered.
    Failed(String),
}

struct Answer {
    verdict: Verdict,
    at: Instant,
}

impl Answer {
    /// A failure serves only those who were already waiting for it.
    fn serves(&self, asked_at: Instant) -> bool {
        match self.verdict {
            Verdict::Granted | Verdict::Denied(_) => asked_at < self.at + CACHE_TIME,
            Verdict::Failed(_) => asked_at <= self.at,
        }
    }
}

/// Locked while the service is being asked, so that parallel requests ask once.
type Slot = Arc<tokio::sync::Mutex<Option<Answer>>>;

pub(crate) struct Policy {
    client: Client,
    /// By person and label.
    answers: Mutex<HashMap<(String, String), Slot>>,
}

impl Policy {
    /// `None` unless a URL is set.
    pub(crate) fn new(config: &Config) -> anyhow::Result<Option<Self>> {
        let Some(settings) = &config.admin.external_authorization else { return Ok(None) };
        let client = settings.url.clone().map(|url| Client::new(config, settings, url));
        Ok(client.transpose()?.map(|client| Self { client, answers: Mutex::default() }))
    }

    /// The verdict, and whether it is an earlier one.
    pub(crate) async fn decide(&self, question: &Question) -> (Verdict, bool) {
        let (asked_at, slot) = (Instant::now(), self.slot(question));
        let mut slot = slot.lock().await;
        if let Some(answer) = slot.as_ref().filter(|answer| answer.serves(asked_at)) {
            return (answer.verdict.clone(), true);
        }
        let verdict = self.client.ask(question).await;
        *slot = Some(Answer { verdict: verdict.clone(), at: Instant::now() });
        (verdict, false)
    }

    fn slot(&self, question: &Question) -> Slot {
        let key = (question.user_identifier.clone(), question.project_classification_label.clone());
        let (mut answers, now) = (lock(&self.answers), Instant::now());
        if !answers.contains_key(&key) {
            let useful = |slot: &Slot| {
                slot.try_lock().is_ok_and(|it| it.as_ref().is_some_and(|it| it.serves(now)))
            };
            answers.retain(|_, slot| Arc::strong_count(slot) > 1 || useful(slot));
        }
        Arc::clone(answers.entry(key).or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verdicts_last_six_hours_and_failures_not_at_all() {
        let at = Instant::now();
        for (verdict, seconds, serves) in [
            (Verdict::Granted, 6 * 3600 - 1, true),
            (Verdict::Granted, 6 * 3600, false),
            (Verdict::Denied(String::new()), 6 * 3600 - 1, true),
            (Verdict::Denied(String::new()), 6 * 3600, false),
            (Verdict::Failed(String::new()), 0, true),
            (Verdict::Failed(String::new()), 1, false),
        ] {
            let asked_at = at + Duration::from_secs(seconds);
            assert_eq!(Answer { verdict, at }.serves(asked_at), serves, "{seconds}");
        }
    }
}
