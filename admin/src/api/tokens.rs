//! The caller, and tokens.

use std::time::Duration;

use cluster_access::Permission::{self, CreateToken, ReadToken, ReadUser, RevokeToken};
use cluster_access::{DEFAULT_LIFETIME, Grants, Issuer, NewToken, Scope, TokenError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::route::{Created, On, Route};
use super::{Call, Nothing};
use crate::http::{Refusal, Result};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "GET /user",
            "Show the caller's name and permissions",
            (ReadUser, On::User),
            show_user,
        ),
        Route::new(
            "GET /tokens",
            "List one's own tokens, or with the whole instance everyone's",
            (ReadToken, On::User),
            list_tokens,
        ),
        Route::new(
            "POST /tokens",
            "Create a token of one's own",
            (CreateToken, On::User),
            create_token,
        ),
        Route::new("DELETE /tokens/{id}", "Revoke a token", (RevokeToken, On::User), revoke_token),
    ]
}

#[derive(Serialize, JsonSchema)]
struct Grant {
    permission: &'static str,
    /// `instance`, `namespace`, `queue` or `user`.
    boundary: &'static str,
    /// The namespace or the queue.
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
}

fn shown(grants: &Grants) -> Vec<Grant> {
    let show = |grant: &cluster_access::Grant| Grant {
        permission: grant.permission.name(),
        boundary: grant.scope.boundary().name(),
        name: grant.scope.name().map(str::to_owned),
    };
    grants.iter().map(show).collect()
}

#[derive(Serialize, JsonSchema)]
struct User {
    /// An email, or `service:NAME`.
    name: String,
    grants: Vec<Grant>,
    /// For a session: to be sent as `X-CSRF-Token` with every change.
    csrf_token: Option<String>,
}

fn show_user(call: &Call<'_>, _: Nothing) -> Result<User> {
    let caller = &call.viewer.caller;
    Ok(User {
        name: caller.owner.name(),
        grants: shown(&caller.grants),
        csrf_token: caller.csrf_token(),
    })
}

#[derive(Serialize, JsonSchema)]
struct Token {
    id: String,
    owner: String,
    description: String,
    grants: Vec<Grant>,
    created_at: u64,
    expires_at: Option<u64>,
    /// The token itself, only when it has just been created.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
}

impl From<cluster_access::Token> for Token {
    fn from(stored: cluster_access::Token) -> Self {
        let cluster_access::Token {
            id, owner, description, grants, created_at, expires_at, ..
        } = stored;
        Self {
            id,
            owner: owner.name(),
            description,
            grants: shown(&grants),
            created_at,
            expires_at,
            token: None,
        }
    }
}

#[derive(Serialize, JsonSchema)]
struct Tokens {
    tokens: Vec<Token>,
}

fn reaches(call: &Call<'_>, permission: Permission, token: &cluster_access::Token) -> bool {
    let caller = &call.viewer.caller;
    token.owner == caller.owner || caller.grants.allow(permission, &Scope::Instance)
}

fn list_tokens(call: &Call<'_>, _: Nothing) -> Result<Tokens> {
    let (all, _unreadable) = call.node.tokens.list()?;
    Ok(Tokens {
        tokens: all
            .into_iter()
            .filter(|it| reaches(call, ReadToken, it))
            .map(Token::from)
            .collect(),
    })
}

fn revoke_token(call: &Call<'_>, _: Nothing) -> Result<Token> {
    let found = Some(call.node.tokens.get(call.parameter("id"))?);
    let token = found.filter(|it| reaches(call, RevokeToken, it)).ok_or(TokenError::NotFound)?;
    call.node.tokens.revoke(&token.id)?;
    call.note(json!({ "id": token.id, "owner": token.owner.name() }));
    Ok(token.into())
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Wish {
    /// Permissions and bundles, all of which the caller holds.
    permissions: Vec<String>,
    /// `instance` (the default), `namespace`, `queue` or `user`.
    boundary: Option<String>,
    /// The namespace or the queue.
    name: Option<String>,
    #[serde(default)]
    description: String,
    /// By default 30 days.
    expires_in_seconds: Option<u32>,
}

/// Always the caller's own: a token in another name would borrow that person's clearances.
fn create_token(call: &Call<'_>, wish: Wish) -> Result<Created<Token>> {
    let caller = &call.viewer.caller;
    let scope =
        Scope::new(wish.boundary.as_deref().unwrap_or("instance"), wish.name).ok_or_else(|| {
            Refusal::invalid(
                "the boundary is instance or user, or namespace or queue with a `name`",
            )
        })?;
    let mut grants = Grants::default();
    grants.add(&wish.permissions, &scope)?;
    if let Some(beyond) = grants.iter().find(|it| !caller.grants.allow(it.permission, &it.scope)) {
        return Err(Refusal::forbidden(format!(
            "you do not hold {} on {scope}",
            beyond.permission
        )));
    }
    if grants.allow_somewhere(CreateToken) {
        return Err(Refusal::forbidden("only clusterctl makes tokens that can create tokens"));
    }
    let issuer = match (&caller.token_id, call.viewer.site.user(&caller.owner.name())) {
        (Some(id), _) => Issuer::Token(id.clone()),
        (None, Some(user)) => Issuer::Person(user.email.clone()),
        (None, None) => {
            return Err(Refusal::forbidden("only people listed in the config can create tokens"));
        }
    };
    let lifetime =
        wish.expires_in_seconds.map_or(DEFAULT_LIFETIME, |it| Duration::from_secs(it.into()));
    let (owner, description) = (caller.owner.clone(), wish.description);
    let new = NewToken { description, owner, issuer, grants, lifetime: Some(lifetime) };
    let (stored, text) = call.node.tokens.create(new)?;
    call.note(stored.audit_details());
    Ok(Created(Token { token: Some(text), ..stored.into() }))
}
