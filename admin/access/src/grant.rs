//! Permissions within boundaries.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Boundary, Declaration, Permission};

/// A boundary with its name: how far a grant reaches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "boundary", content = "name", rename_all = "snake_case")]
pub enum Scope {
    Instance,
    /// The queue of this name and every queue called `NAME:...`.
    Namespace(String),
    Queue(String),
    /// What belongs to the holder.
    User,
}

impl Scope {
    /// `None` unless exactly the boundaries that need a name have one.
    pub fn new(boundary: &str, name: Option<String>) -> Option<Self> {
        match (boundary, name) {
            ("instance", None) => Some(Self::Instance),
            ("namespace", Some(name)) => Some(Self::Namespace(name)),
            ("queue", Some(name)) => Some(Self::Queue(name)),
            ("user", None) => Some(Self::User),
            _ => None,
        }
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Namespace(name) | Self::Queue(name) => Some(name),
            Self::Instance | Self::User => None,
        }
    }

    pub fn boundary(&self) -> Boundary {
        match self {
            Self::Instance => Boundary::Instance,
            Self::Namespace(_) => Boundary::Namespace,
            Self::Queue(_) => Boundary::Queue,
            Self::User => Boundary::User,
        }
    }

    fn has_queue(&self, queue: &str) -> bool {
        match self {
            Self::Instance => true,
            Self::Namespace(namespace) => queue
                .strip_prefix(namespace.as_str())
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(':')),
            Self::Queue(name) => name == queue,
            Self::User => false,
        }
    }

    fn contains(&self, other: &Self) -> bool {
        match other {
            Self::Instance => *self == Self::Instance,
            Self::Namespace(name) => !matches!(self, Self::Queue(_)) && self.has_queue(name),
            Self::Queue(name) => self.has_queue(name),
            Self::User => matches!(self, Self::Instance | Self::User),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Instance => f.write_str("the whole instance"),
            Self::Namespace(name) => write!(f, "namespace {name:?}"),
            Self::Queue(name) => write!(f, "queue {name:?}"),
            Self::User => f.write_str("one's own user"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Grant {
    pub permission: Permission,
    #[serde(flatten)]
    pub scope: Scope,
}

impl fmt::Display for Grant {
    /// As the config spells it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.permission)?;
        if self.scope != Scope::Instance {
            write!(f, " on {}", self.scope.boundary().name())?;
        }
        self.scope.name().map_or(Ok(()), |name| write!(f, " {name}"))
    }
}

/// Everything that one person or token may do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grants(BTreeSet<Grant>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum GrantError {
    #[error("{name:?} is no permission or bundle; did you mean {nearest}?")]
    Unknown { name: String, nearest: &'static str },
    #[error("{name} cannot be granted on {scope}; its boundaries are: {allowed}")]
    WrongBoundary { name: &'static str, scope: Scope, allowed: String },
    #[error(
        "{0:?} cannot name a boundary: give one plain name (a namespace `a` covers `a` and `a:*`)"
    )]
    BadName(String),
}

impl Grants {
    /// Adds the permissions and bundles with these names.
    pub fn add(&mut self, names: &[String], scope: &Scope) -> Result<(), GrantError> {
        if let Some(name) = scope.name()
            && (name.trim().is_empty() || name.ends_with(['*', ':']))
        {
            return Err(GrantError::BadName(name.to_owned()));
        }
        for name in names {
            let declared = declared(name.trim())?;
            if !declared.boundaries.contains(&scope.boundary()) {
                let allowed: Vec<_> = declared.boundaries.iter().map(|it| it.name()).collect();
                let (name, scope, allowed) = (declared.name, scope.clone(), allowed.join(", "));
                return Err(GrantError::WrongBoundary { name, scope, allowed });
            }
            let grant = |&permission| Grant { permission, scope: scope.clone() };
            self.0.extend(declared.permissions.iter().map(grant));
        }
        Ok(())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Grant> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn allow(&self, permission: Permission, scope: &Scope) -> bool {
        permission.declaration().implied || self.scopes(permission).any(|own| own.contains(scope))
    }

    pub fn allow_queue(&self, permission: Permission, queue: &str) -> bool {
        self.scopes(permission).any(|own| own.has_queue(queue))
    }

    /// Whether the permission is held within any boundary at all.
    pub fn allow_somewhere(&self, permission: Permission) -> bool {
        self.scopes(permission).next().is_some()
    }

    /// Those of these grants that `ceiling` allows too.
    pub fn within(mut self, ceiling: &Self) -> Self {
        self.0.retain(|grant| ceiling.allow(grant.permission, &grant.scope));
        self
    }

    fn scopes(&self, permission: Permission) -> impl Iterator<Item = &Scope> {
        self.iter().filter(move |grant| grant.permission == permission).map(|grant| &grant.scope)
    }
}

fn declared(name: &str) -> Result<&'static Declaration, GrantError> {
    Declaration::all().find(|declared| declared.name == name).ok_or_else(|| {
        let name: String = name.chars().take(64).collect();
        let names = Declaration::all().map(|declared| declared.name);
        let nearest = names.min_by_key(|known| strsim::levenshtein(known, &name));
        GrantError::Unknown { name, nearest: nearest.unwrap_or_default() }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn grants(name: &str, scope: Scope) -> Result<Grants, GrantError> {
        let mut grants = Grants::default();
        grants.add(&[name.to_owned()], &scope).map(|()| grants)
    }

    #[test]
    fn a_namespace_ends_at_a_colon() {
        let held = grants("queue_reader", Scope::Namespace("cron".into())).unwrap();
        for (queue, allowed) in
            [("cron", true), ("cron:a", true), ("cronjob", false), ("x:cron", false), ("", false)]
        {
            assert_eq!(held.allow_queue(Permission::ReadJob, queue), allowed, "{queue}");
        }
        assert!(!held.allow_queue(Permission::DeleteJob, "cron"));
        assert!(!held.allow(Permission::ReadJob, &Scope::Instance));
    }

    #[test]
    fn a_bad_grant_is_refused_with_its_fix() {
        for (name, scope, hint) in [
            ("read_queues", Scope::Instance, "did you mean read_queue?"),
            ("read_worker", Scope::Queue("a".into()), "its boundaries are: instance"),
            ("read_job", Scope::Namespace("a:*".into()), "give one plain name"),
            ("read_job", Scope::Queue(" ".into()), "give one plain name"),
        ] {
            let error = grants(name, scope).unwrap_err().to_string();
            assert!(error.contains(hint), "{error}");
        }
    }

    fn scope() -> impl Strategy<Value = Scope> {
        let name = "[ab](:?[ab]){0,2}";
        prop_oneof![
            Just(Scope::Instance),
            name.prop_map(Scope::Namespace),
            name.prop_map(Scope::Queue)
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(9), cases: 2000, ..ProptestConfig::default()
        })]

        #[test]
        fn capped_grants_reach_no_queue_beyond_their_ceiling(
            asked in scope(), ceiling in scope(), queue in "[ab:]{0,5}",
        ) {
            let ceiling = grants("read_job", ceiling).unwrap();
            let capped = grants("read_job", asked).unwrap().within(&ceiling);
            if capped.allow_queue(Permission::ReadJob, &queue) {
                prop_assert!(ceiling.allow_queue(Permission::ReadJob, &queue));
            }
        }
    }
}
