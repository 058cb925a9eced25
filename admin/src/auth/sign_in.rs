//! The routes under `/auth`: the only ones that work without being signed in.

use std::time::{Duration, Instant};

use cluster_access::{Journal, normal_email};
use cluster_config::admin::SmartcardAuth;
use hyper::{Method, StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::caller::check_origin;
use super::session::Basis;
use super::throttle::Key;
use super::{Credential, Directory, Person, authenticate, card, password};
use crate::http::{Door, Refusal, Request, Response, Result, json};
use crate::node::Node;

pub(crate) fn handle(node: &Node, request: &Request, body: &[u8]) -> Result<Response> {
    match (request.peer.door, request.method(), request.path()) {
        (Door::Dashboard, &Method::GET, "/auth/methods") => Ok(methods(node)),
        (Door::Dashboard, &Method::POST, "/auth/password") => with_password(node, request, body),
        (Door::Dashboard, &Method::POST, "/auth/token") => with_token(node, request, body),
        (Door::Dashboard, &Method::POST, "/auth/sign-out") => sign_out(node, request),
        (Door::Dashboard, &Method::GET, "/auth/card") => card::step(node, request, card::begin),
        (Door::Cards, &Method::GET, "/auth/card") => card::step(node, request, card::present),
        (Door::Dashboard, &Method::GET, "/auth/card/finish") => {
            card::step(node, request, card::finish)
        }
        _ => Err(Refusal::not_found("there is no such way to sign in")),
    }
}

fn methods(node: &Node) -> Response {
    let listed = node.site.last_good().users.iter().any(|user| user.password_hash.is_some());
    let passwords = node.settings.password_sign_in;
    let offered = json!({
        "password": passwords && listed,
        "ldap": passwords && directory_for_passwords(node).is_some(),
        "smartcard": node.cards.is_some(),
    });
    json(StatusCode::OK, &offered)
}

fn directory_for_passwords(node: &Node) -> Option<&Directory> {
    node.directory.as_ref().filter(|it| it.settings.smartcard_auth != SmartcardAuth::Required)
}

fn with_password(node: &Node, request: &Request, body: &[u8]) -> Result<Response> {
    #[derive(Deserialize)]
    struct Form {
        login: String,
        password: String,
    }
    let Form { login, password } = form(node, request, body, "`login` and `password`")?;
    if !node.settings.password_sign_in {
        return Err(Refusal::forbidden("signing in with a password is turned off"));
    }
    let basis = attempt(node, request, "password", Some(&login), || {
        let email = normal_email(&login).unwrap_or_default();
        if let Some(hash) = password::verify(&node.site.last_good(), &email, &password) {
            let person = Person { email: email.clone(), ldap_dn: None, by_card: false };
            return Ok((email, Basis::Person(person, Some(hash))));
        }
        let found = match directory_for_passwords(node) {
            Some(directory) => node.runtime.block_on(directory.by_password(&login, &password))?,
            None => None,
        };
        let person =
            found.ok_or_else(|| Refusal::unauthorized("the name or the password is wrong"))?;
        Ok((person.email.clone(), Basis::Person(person, None)))
    })?;
    Ok(with_session(node, request, basis, json(StatusCode::OK, &json!({}))))
}

fn with_token(node: &Node, request: &Request, body: &[u8]) -> Result<Response> {
    #[derive(Deserialize)]
    struct Form {
        token: String,
    }
    let Form { token } = form(node, request, body, "`token`")?;
    let basis = attempt(node, request, "token", None, || {
        let caller = Credential::of_token(node, &token)?.resolve(node)?;
        Ok((caller.owner.name(), Basis::Token(caller.token_id.unwrap_or_default())))
    })?;
    Ok(with_session(node, request, basis, json(StatusCode::OK, &json!({}))))
}

fn sign_out(node: &Node, request: &Request) -> Result<Response> {
    let caller = authenticate(node, request)?;
    if let Credential::Session(cookie) = &caller.credential {
        node.sessions.end(cookie);
    }
    audit(node, request, json!({ "action": "sign_out", "actor": caller.owner.name() }))?;
    let mut response = json(StatusCode::OK, &json!({}));
    node.cookies.set(&mut response, &node.cookies.session, "", Duration::ZERO);
    Ok(response)
}

/// The parser's own message might quote a password.
fn form<T: DeserializeOwned>(node: &Node, request: &Request, body: &[u8], keys: &str) -> Result<T> {
    check_origin(node, request)?;
    serde_json::from_slice(body).map_err(|_| Refusal::invalid(format!("send JSON with {keys}")))
}

/// Runs `check` unless there were too many failures, and records how it went. On success, `check`
/// also gives the name for the record.
pub(super) fn attempt<T>(
    node: &Node,
    request: &Request,
    method: &str,
    login: Option<&str>,
    check: impl FnOnce() -> Result<(String, T)>,
) -> Result<T> {
    let keys: Vec<Key> =
        [Key::address(request.address)].into_iter().chain(login.map(Key::account)).collect();
    node.throttle.attempt(&keys, Instant::now()).map_err(|wait| {
        let seconds = wait.as_secs() + 1;
        let reason = format!("too many failed sign-ins; try again in {seconds} seconds");
        Refusal::new(StatusCode::TOO_MANY_REQUESTS, reason).with(header::RETRY_AFTER, seconds)
    })?;
    let outcome = check();
    let (actor, error) = match &outcome {
        Ok((name, _)) => (Some(name.clone()), None),
        // Any other name could be a password typed in the wrong box.
        Err(refusal) => {
            let listed = |email: &String| node.site.last_good().user(email).is_some();
            (login.and_then(normal_email).filter(listed), Some(&refusal.reason))
        }
    };
    let action = if outcome.is_ok() { "sign_in" } else { "failed_sign_in" };
    audit(
        node,
        request,
        json!({ "action": action, "method": method, "actor": actor, "error": error }),
    )?;
    outcome.map(|(_, value)| value).inspect(|_| node.throttle.forgive(&keys))
}

/// Starts a session, in place of any that the browser had.
pub(super) fn with_session(
    node: &Node,
    request: &Request,
    basis: Basis,
    mut response: Response,
) -> Response {
    let (cookies, sessions) = (&node.cookies, &node.sessions);
    if let Some(old) = request.cookie(&cookies.session) {
        sessions.end(old);
    }
    cookies.set(&mut response, &cookies.session, &sessions.start(basis), sessions.lifetime);
    response
}

fn audit(node: &Node, request: &Request, mut entry: serde_json::Value) -> Result<()> {
    entry["address"] = json!(request.address);
    entry["correlation_id"] = json!(request.correlation_id);
    Journal::audit(node.state_dir.path())
        .and_then(|mut log| log.record(entry))
        .map_err(Refusal::fault)
}
