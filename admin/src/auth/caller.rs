//! From a request's token or cookie to what its sender may do now.

use cluster_access::{Grants, Issuer, Owner, Token, TokenError, secret};
use cluster_config::admin::Identity;

use super::Person;
use super::session::Basis;
use crate::http::{Refusal, Request, Result};
use crate::node::Node;
use crate::site::Site;

/// What a caller showed, in a form that can be checked again while a stream stays open.
#[derive(Clone)]
pub(crate) enum Credential {
    /// A token's id.
    Token(String),
    /// A session's cookie.
    Session(String),
}

#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) credential: Credential,
    pub(crate) owner: Owner,
    pub(crate) grants: Grants,
    /// Set if a token is behind this, directly or through a session.
    pub(crate) token_id: Option<String>,
    pub(crate) ldap_dn: Option<String>,
    pub(crate) identities: Vec<Identity>,
}

pub(crate) fn authenticate(node: &Node, request: &Request) -> Result<Caller> {
    let authorization = request.header("authorization").and_then(|it| it.split_once(' '));
    if let Some((_, text)) = authorization.filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer")) {
        return Credential::of_token(node, text)?.resolve(node);
    }
    let Some(cookie) = request.cookie(&node.cookies.session) else {
        return Err(Refusal::unauthorized("sign in, or send `Authorization: Bearer TOKEN`"));
    };
    let caller = Credential::Session(cookie.to_owned()).resolve(node)?;
    if !request.changes_nothing() {
        check_origin(node, request)?;
        if request.header("x-csrf-token").map(secret::digest)
            != caller.csrf_token().map(secret::digest)
        {
            return Err(Refusal::forbidden("X-CSRF-Token is missing or wrong; reload the page"));
        }
    }
    Ok(caller)
}

/// Refuses what a browser sends on behalf of another site. Other clients send neither header.
pub(super) fn check_origin(node: &Node, request: &Request) -> Result<()> {
    let ours = |origin: &str| match &node.settings.url {
        Some(url) if origin == url.to_string() => true,
        _ => origin.split_once("://").is_some_and(|(_, host)| Some(host) == request.header("host")),
    };
    let same_origin = match request.header("sec-fetch-site") {
        Some(site) => site == "same-origin",
        None => request.header("origin").is_none_or(ours),
    };
    same_origin
        .then_some(())
        .ok_or_else(|| Refusal::forbidden("this request came from another site"))
}

impl Credential {
    pub(super) fn of_token(node: &Node, text: &str) -> Result<Self> {
        Ok(Self::Token(usable(node.tokens.find(text.trim()))?.id))
    }

    /// Looks everything up anew, so a revoked token or a removed permission counts at once.
    pub(crate) fn resolve(self, node: &Node) -> Result<Caller> {
        let basis = match &self {
            Self::Token(id) => Some(Basis::Token(id.clone())),
            Self::Session(cookie) => node.sessions.get(cookie),
        };
        let site = node.site.last_good();
        let caller = match basis {
            Some(Basis::Token(id)) => Some(token_holder(node, &site, self, id)?),
            Some(Basis::Person(person, password)) => signed_in(node, &site, self, person, password),
            None => None,
        };
        caller.ok_or_else(|| Refusal::unauthorized("the session has ended; sign in again"))
    }
}

impl Caller {
    /// What a session must send with each change. Only the cookie's holder can learn it.
    pub(crate) fn csrf_token(&self) -> Option<String> {
        match &self.credential {
            Credential::Session(cookie) => Some(secret::digest(format!("csrf {cookie}"))),
            Credential::Token(_) => None,
        }
    }
}

fn signed_in(
    node: &Node,
    site: &Site,
    credential: Credential,
    person: Person,
    password_hash: Option<String>,
) -> Option<Caller> {
    let listed = site.user(&person.email);
    if password_hash.is_some() && listed?.password_hash != password_hash {
        return None;
    }
    let mut identities = listed.map(|user| user.identities.clone()).unwrap_or_default();
    let unlisted = match person.ldap_dn.as_ref().zip(node.settings.ldap.as_ref()) {
        Some((dn, ldap)) => {
            identities.retain(|identity| identity.provider != ldap.provider);
            identities.push(Identity { provider: ldap.provider.clone(), extern_uid: dn.clone() });
            Some(&ldap.permissions)
        }
        None => node.settings.smartcard.as_ref().map(|smartcard| &smartcard.permissions),
    };
    let grants = listed.map(|user| &user.permissions).or(unlisted)?.0.clone();
    let (owner, ldap_dn) = (Owner::User(person.email), person.ldap_dn);
    Some(Caller { credential, owner, grants, token_id: None, ldap_dn, identities })
}

fn token_holder(node: &Node, site: &Site, credential: Credential, id: String) -> Result<Caller> {
    let Token { owner, issuer, grants, .. } = usable(node.tokens.get(&id))?;
    let grants = match issuer {
        Issuer::Operator => grants,
        Issuer::Person(email) => {
            grants.within(&site.user(&email).ok_or_else(bad_token)?.permissions.0)
        }
        Issuer::Token(parent) => {
            let parent = usable(node.tokens.get(&parent))?;
            // Only an operator's token can hold create_token, so no chain is longer than this.
            (parent.issuer == Issuer::Operator).then_some(()).ok_or_else(bad_token)?;
            grants.within(&parent.grants)
        }
    };
    check_owner(node, &owner)?;
    let identities =
        site.user(&owner.name()).map(|user| user.identities.clone()).unwrap_or_default();
    Ok(Caller { credential, owner, grants, token_id: Some(id), ldap_dn: None, identities })
}

fn check_owner(node: &Node, owner: &Owner) -> Result<()> {
    let (cards, policy) = (&node.settings.smartcard, &node.settings.external_authorization);
    let needs_card = cards.as_ref().is_some_and(|cards| cards.required_for_tokens);
    match owner {
        Owner::Service(_) if policy.as_ref().is_some_and(|it| !it.allow_service_tokens) => {
            Err(Refusal::forbidden("service tokens are refused while external authorization is on"))
        }
        Owner::User(email) if needs_card && !node.sessions.has_card_session(email) => {
            Err(Refusal::unauthorized(
                "this token works only while its owner is signed in with a smart card",
            ))
        }
        Owner::Service(_) | Owner::User(_) => Ok(()),
    }
}

fn usable(found: Result<Token, TokenError>) -> Result<Token> {
    match found {
        Ok(token) if !token.is_expired() => Ok(token),
        Ok(_) | Err(TokenError::NotFound) => Err(bad_token()),
        Err(error) => {
            tracing::error!(%error, "cannot read a token");
            Err(bad_token())
        }
    }
}

fn bad_token() -> Refusal {
    Refusal::unauthorized("the token is unknown, revoked or expired")
}
