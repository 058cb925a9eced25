//! Signing in with a smart card, in three steps so that only one address ever asks for it:
//!
//! 1. [`begin`], on the dashboard, marks the browser with a cookie and sends it to the listener.
//! 2. [`present`] checks the certificate there, and sends the browser back with a one-time ticket.
//! 3. [`finish`] trades the ticket for a session, if the browser has the cookie of step 1.

mod directory_names;
mod holder;
mod verify;

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Context;
use cluster_access::secret;
use cluster_config::Config;
use cluster_config::admin::{Origin, Smartcard, SmartcardAuth};
use serde::Deserialize;
use x509_parser::prelude::X509Certificate;

use self::verify::Authority;
use super::session::SignedInWith;
use super::{Auth, Person, sign_in};
use crate::http::{ApiError, Request, Response, Result, error_page, redirect};
use crate::sync::lock;

/// Time to find the card and type its PIN.
const BEGIN_LIFETIME: Duration = Duration::from_secs(10 * 60);
const TICKET_LIFETIME: Duration = Duration::from_secs(60);

pub(crate) struct Cards {
    authority: Authority,
    dashboard: Origin,
    listener: Origin,
    san_extensions: bool,
    /// By the ticket's digest.
    tickets: Mutex<HashMap<String, Ticket>>,
}

struct Ticket {
    person: Person,
    /// The digest of the cookie that the browser must have.
    state: String,
    issued: Instant,
}

#[derive(Deserialize)]
struct Query {
    state: Option<String>,
    #[serde(default)]
    ticket: String,
}

impl Cards {
    pub(crate) fn new(config: &Config, settings: &Smartcard) -> anyhow::Result<Self> {
        Ok(Self {
            authority: Authority::new(config, settings)?,
            dashboard: config.admin.url.clone().context("smart cards need `url` in [admin]")?,
            listener: settings.url.clone(),
            san_extensions: settings.san_extensions,
            tickets: Mutex::default(),
        })
    }
}

/// Takes one of the steps. A browser was sent here, so a refusal is a page.
pub(super) fn step(
    auth: &Auth,
    request: &Request,
    take: fn(&Auth, &Cards, &Request) -> Result<Response>,
) -> Result<Response> {
    let cards =
        auth.cards.as_ref().ok_or_else(|| ApiError::not_found("smart cards are not set up"))?;
    let as_page = |error| error_page(&error, &cards.dashboard.to_string());
    Ok(take(auth, cards, request).unwrap_or_else(as_page))
}

pub(super) fn begin(auth: &Auth, cards: &Cards, _: &Request) -> Result<Response> {
    let mark = secret::random();
    let mut response =
        redirect(&format!("{}/auth/card?state={}", cards.listener, secret::digest(&mark)))?;
    auth.cookies.set(&mut response, &auth.cookies.card, &mark, BEGIN_LIFETIME);
    Ok(response)
}

pub(super) fn present(auth: &Auth, cards: &Cards, request: &Request) -> Result<Response> {
    let Some(state) = request.query::<Query>()?.state.filter(|state| state.len() <= 64) else {
        return redirect(&format!("{}/auth/card", cards.dashboard));
    };
    let person = sign_in::attempt(auth, request, "smartcard", None, || {
        let chain = verify::presented(&auth.settings, request)?;
        let person = identify(auth, cards, &cards.authority.verify(&chain)?)?;
        Ok((person.email.clone(), person))
    })?;
    let (ticket, mut tickets) = (secret::random(), lock(&cards.tickets));
    tickets.retain(|_, ticket| ticket.issued.elapsed() < TICKET_LIFETIME);
    tickets.insert(secret::digest(&ticket), Ticket { person, state, issued: Instant::now() });
    redirect(&format!("{}/auth/card/finish?ticket={ticket}", cards.dashboard))
}

pub(super) fn finish(auth: &Auth, cards: &Cards, request: &Request) -> Result<Response> {
    let ticket = lock(&cards.tickets).remove(&secret::digest(request.query::<Query>()?.ticket));
    let state = request.cookie(&auth.cookies.card).map(secret::digest);
    let ticket = ticket
        .filter(|ticket| {
            ticket.issued.elapsed() < TICKET_LIFETIME && Some(&ticket.state) == state.as_ref()
        })
        .ok_or_else(|| ApiError::forbidden("this sign-in is stale, or began in another browser"))?;
    Ok(sign_in::with_session(
        auth,
        request,
        SignedInWith::Person(ticket.person, None),
        redirect("/")?,
    ))
}

/// Where the directory takes cards it alone decides, so leaving it leaves no way in.
fn identify(auth: &Auth, cards: &Cards, certificate: &X509Certificate<'_>) -> Result<Person> {
    let directory = auth.directory.as_ref();
    let Some(directory) = directory.filter(|it| it.settings.smartcard_auth != SmartcardAuth::Off)
    else {
        let email = match cards.san_extensions {
            true => holder::email_for_host(certificate, &cards.dashboard.0.host),
            false => holder::email_in_subject(certificate),
        };
        return Ok(Person {
            email: email.map_err(ApiError::forbidden)?,
            ldap_dn: None,
            by_card: true,
        });
    };
    let filter = directory_names::filter(certificate, &directory.settings).ok_or_else(|| {
        ApiError::forbidden("the certificate lacks the name by which the directory knows cards")
    })?;
    let found = auth.runtime.block_on(directory.by_card(&filter))?;
    found.ok_or_else(|| {
        ApiError::forbidden("the directory has no single, enabled person with this card")
    })
}
