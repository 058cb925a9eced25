//! The permissions and bundles of `permissions.yml`.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

include!(concat!(env!("OUT_DIR"), "/permissions.rs"));

/// What a grant can be limited to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BoundaryKind {
    Instance,
    Namespace,
    Queue,
    User,
}

impl BoundaryKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Instance => "instance",
            Self::Namespace => "namespace",
            Self::Queue => "queue",
            Self::User => "user",
        }
    }
}

/// One entry of `permissions.yml`.
#[derive(Debug)]
pub struct Declaration {
    pub name: &'static str,
    pub description: &'static str,
    pub boundaries: &'static [BoundaryKind],
    /// A bundle's members, or the permission itself.
    pub permissions: &'static [Permission],
    /// Everyone who is signed in holds it.
    pub implied: bool,
}

impl Declaration {
    /// Permissions first, then bundles.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        PERMISSIONS.iter().chain(BUNDLES)
    }
}

impl Permission {
    pub fn declaration(self) -> &'static Declaration {
        &PERMISSIONS[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.declaration().name
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Serialize for Permission {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for Permission {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        let declared = PERMISSIONS.iter().find(|declared| declared.name == name);
        let unknown = || de::Error::custom(format!("unknown permission {name:?}"));
        Ok(declared.ok_or_else(unknown)?.permissions[0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn permissions_are_named_action_resource_in_the_singular() {
        for declared in PERMISSIONS {
            let (action, resource) = declared.name.split_once('_').unwrap();
            assert!(!["admin", "manage"].contains(&action), "{}", declared.name);
            let is_plural = resource.ends_with('s') && !resource.ends_with("ss");
            assert!(!is_plural && !resource.contains('_'), "{}", declared.name);
            assert_eq!(declared.permissions[0].name(), declared.name);
        }
    }

    #[test]
    fn a_bundle_allows_only_boundaries_that_all_its_permissions_allow() {
        for bundle in BUNDLES {
            assert!(PERMISSIONS.iter().all(|declared| declared.name != bundle.name));
            for permission in bundle.permissions {
                let allowed = permission.declaration().boundaries;
                assert!(bundle.boundaries.iter().all(|it| allowed.contains(it)), "{}", bundle.name);
            }
        }
    }
}
