//! Who is calling, and how they came to be known.

mod caller;
pub(crate) mod card;
mod directory;
pub(crate) mod password;
mod session;
mod sign_in;
mod throttle;

pub(crate) use self::caller::{Caller, Credential, authenticate};
pub(crate) use self::directory::Directory;
pub(crate) use self::session::{Cookies, Sessions};
pub(crate) use self::sign_in::handle;
pub(crate) use self::throttle::Throttle;

/// Someone whose password or card was accepted.
#[derive(Clone, Debug)]
pub(crate) struct Person {
    /// In lower case.
    pub(crate) email: String,
    /// Set if the directory vouched for them.
    pub(crate) ldap_dn: Option<String>,
    pub(crate) by_card: bool,
}
