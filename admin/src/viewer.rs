//! What one caller may do with which queue: first our own permissions, then the policy service.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use cluster_access::{Journal, Permission, Scope};
use serde_json::json;
use tokio::task::JoinSet;

use crate::auth::Caller;
use crate::http::{Refusal, Request, Result};
use crate::node::Node;
use crate::policy::{Policy, Question, Verdict};
use crate::site::Site;

/// How many labels one request asks about at once.
const PARALLEL_QUESTIONS: usize = 16;

/// It asks about each label once in its life. Its methods may block on the policy service.
pub(crate) struct Viewer {
    pub(crate) node: Arc<Node>,
    pub(crate) caller: Caller,
    pub(crate) site: Arc<Site>,
    pub(crate) correlation_id: String,
    address: IpAddr,
    path: String,
    verdicts: RefCell<HashMap<String, Verdict>>,
}

impl Viewer {
    pub(crate) fn new(node: &Arc<Node>, caller: Caller, request: &Request) -> Self {
        Self {
            node: Arc::clone(node),
            caller,
            site: node.site.last_good(),
            correlation_id: request.correlation_id.clone(),
            address: request.address,
            path: request.path_for_logs(),
            verdicts: RefCell::default(),
        }
    }

    pub(crate) fn require(&self, permission: Permission, queue: &str) -> Result<()> {
        if !self.caller.grants.allow_queue(permission, queue) {
            return Err(Refusal::forbidden(format!("this needs {permission} on the queue")));
        }
        self.objection(queue).map_or(Ok(()), |reason| Err(Refusal::forbidden(reason)))
    }

    pub(crate) fn may(&self, permission: Permission, queue: &str) -> bool {
        self.caller.grants.allow_queue(permission, queue) && self.objection(queue).is_none()
    }

    /// The items on whose queues the caller has the permission.
    pub(crate) fn filter<T>(
        &self,
        permission: Permission,
        items: impl IntoIterator<Item = T>,
        queue: impl Fn(&T) -> &str,
    ) -> Vec<T> {
        let grants = &self.caller.grants;
        self.cleared(
            items.into_iter().filter(|it| grants.allow_queue(permission, queue(it))),
            &queue,
        )
    }

    /// The items whose queues the policy service lets the caller know of.
    pub(crate) fn cleared<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        queue: impl Fn(&T) -> &str,
    ) -> Vec<T> {
        let mut items = Vec::from_iter(items);
        self.ask(items.iter().filter_map(|item| self.site.label(queue(item))));
        items.retain(|item| self.objection(queue(item)).is_none());
        items
    }

    /// Whether the caller has the permission on every queue that there could be. Only then may
    /// they see what cannot be split by queue.
    pub(crate) fn may_everywhere(&self, permission: Permission) -> bool {
        if !self.caller.grants.allow(permission, &Scope::Instance) {
            return false;
        }
        self.ask(self.site.labels());
        let verdicts = self.verdicts.borrow();
        self.node.policy.is_none()
            || self.site.labels().all(|it| verdicts.get(it) == Some(&Verdict::Granted))
    }

    /// For a long-lived stream: takes on changed permissions and labels. Returns whether any did.
    pub(crate) fn renew(&mut self) -> Result<bool> {
        let caller = self.caller.credential.clone().resolve(&self.node)?;
        let site = self.node.site.last_good();
        let changed = caller.grants != self.caller.grants || !Arc::ptr_eq(&site, &self.site);
        (self.caller, self.site) = (caller, site);
        Ok(changed)
    }

    pub(crate) fn has_failed_verdicts(&self) -> bool {
        self.verdicts.borrow().values().any(|verdict| matches!(verdict, Verdict::Failed(_)))
    }

    pub(crate) fn forget_verdicts(&mut self) {
        self.verdicts.get_mut().clear();
    }

    fn objection(&self, queue: &str) -> Option<String> {
        self.node.policy.as_ref()?;
        let label = self.site.label(queue);
        self.ask(label);
        match label.and_then(|label| self.verdicts.borrow().get(label).cloned()) {
            Some(Verdict::Granted) => None,
            Some(Verdict::Denied(reason) | Verdict::Failed(reason)) => Some(reason),
            None => Some("the queue's label could not be checked".to_owned()),
        }
    }

    fn ask<'a>(&self, labels: impl IntoIterator<Item = &'a str>) {
        let Some(policy) = &self.node.policy else { return };
        let unknown =
            labels.into_iter().filter(|label| !self.verdicts.borrow().contains_key(*label));
        let unknown = Vec::from_iter(unknown.collect::<BTreeSet<_>>());
        for labels in unknown.chunks(PARALLEL_QUESTIONS) {
            for (label, verdict, cached) in self.node.runtime.block_on(self.decide(policy, labels))
            {
                let verdict = self.record(&label, verdict, cached);
                self.verdicts.borrow_mut().insert(label, verdict);
            }
        }
    }

    async fn decide(&self, policy: &Arc<Policy>, labels: &[&str]) -> Vec<(String, Verdict, bool)> {
        let questions = labels.iter().map(|label| {
            let question = Question {
                user_identifier: self.caller.owner.name(),
                project_classification_label: (*label).to_owned(),
                user_ldap_dn: self.caller.ldap_dn.clone(),
                identities: self.caller.identities.clone(),
            };
            let policy = Arc::clone(policy);
            async move {
                let (verdict, cached) = policy.decide(&question).await;
                (question.project_classification_label, verdict, cached)
            }
        });
        questions.collect::<JoinSet<_>>().join_all().await
    }

    /// A grant that cannot be recorded is not given.
    fn record(&self, label: &str, verdict: Verdict, cached: bool) -> Verdict {
        let (access, reason) = match &verdict {
            Verdict::Granted => ("granted", None),
            Verdict::Denied(reason) | Verdict::Failed(reason) => ("denied", Some(reason)),
        };
        let entry = json!({
            "access": access, "user": self.caller.owner.name(), "label": label, "reason": reason,
            "cached": cached, "path": self.path, "address": self.address,
            "correlation_id": self.correlation_id,
        });
        match Journal::policy(self.node.state_dir.path()).and_then(|mut log| log.record(entry)) {
            Ok(()) => verdict,
            Err(error) => Verdict::Failed(Refusal::fault(error).reason),
        }
    }
}
