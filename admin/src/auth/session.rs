//! Sessions, which live in this process alone, and their cookies.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use cluster_access::secret;
use cluster_config::admin::Admin;
use hyper::header::{HeaderValue, SET_COOKIE};

use super::Person;
use crate::http::Response;
use crate::sync::lock;

/// One more ends that principal's oldest session.
const MAX_PER_PRINCIPAL: usize = 32;

/// What a session rests on.
#[derive(Clone)]
pub(super) enum SignedInWith {
    /// A token's id: the session can do what the token can, for as long as it can.
    Token(String),
    /// With the hash of the listed password, if that was used; changing it ends the session.
    Person(Person, Option<String>),
}

impl SignedInWith {
    fn principal(&self) -> &str {
        match self {
            Self::Token(id) => id,
            Self::Person(person, _) => &person.email,
        }
    }
}

pub(crate) struct Sessions {
    pub(super) lifetime: Duration,
    /// By the digest of the cookie.
    live: Mutex<HashMap<String, (SignedInWith, Instant)>>,
}

impl Sessions {
    pub(crate) fn new(lifetime: Duration) -> Self {
        Self { lifetime, live: Mutex::default() }
    }

    /// Returns the cookie's value.
    pub(super) fn start(&self, signed_in_with: SignedInWith) -> String {
        let mut live = lock(&self.live);
        live.retain(|_, (_, started)| started.elapsed() < self.lifetime);
        let own = || {
            live.iter().filter(|(_, (other, _))| other.principal() == signed_in_with.principal())
        };
        if own().count() >= MAX_PER_PRINCIPAL
            && let Some(oldest) = own().min_by_key(|(_, (_, at))| *at).map(|(key, _)| key.clone())
        {
            live.remove(&oldest);
        }
        let cookie = secret::random();
        live.insert(secret::digest(&cookie), (signed_in_with, Instant::now()));
        cookie
    }

    pub(super) fn get(&self, cookie: &str) -> Option<SignedInWith> {
        let live = lock(&self.live);
        let (signed_in_with, started) = live.get(&secret::digest(cookie))?;
        (started.elapsed() < self.lifetime).then(|| signed_in_with.clone())
    }

    pub(super) fn end(&self, cookie: &str) {
        lock(&self.live).remove(&secret::digest(cookie));
    }

    pub(super) fn has_card_session(&self, email: &str) -> bool {
        lock(&self.live).values().any(|(signed_in_with, started)| {
            matches!(signed_in_with, SignedInWith::Person(person, _) if person.by_card && person.email == email)
                && started.elapsed() < self.lifetime
        })
    }
}

/// The names of our cookies.
pub(crate) struct Cookies {
    /// Browsers reach us over TLS, ours or a proxy's.
    pub(crate) secure: bool,
    pub(super) session: String,
    /// Ties the end of a smart-card sign-in to the browser that began it.
    pub(super) card: String,
}

impl Cookies {
    /// Browsers share cookies among a host's ports, so the names include ours.
    pub(crate) fn new(settings: &Admin, port: u16) -> Self {
        let secure = settings.tls.is_some() || settings.url.as_ref().is_some_and(|it| it.0.secure);
        let prefix = if secure { "__Host-" } else { "" };
        let name = |purpose| format!("{prefix}cluster_{purpose}_{port}");
        Self { secure, session: name("session"), card: name("card") }
    }

    /// `Lax` rather than `Strict`, which would be withheld on the way back from the card's host.
    pub(super) fn set(&self, response: &mut Response, name: &str, value: &str, lifetime: Duration) {
        let (seconds, secure) = (lifetime.as_secs(), if self.secure { "; Secure" } else { "" });
        let cookie =
            format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
        response.headers_mut().extend(HeaderValue::try_from(cookie).map(|it| (SET_COOKIE, it)));
    }
}
