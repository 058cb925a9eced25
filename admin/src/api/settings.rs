//! The settings of sign-in and authorization that are in force. No secret is among them.

use std::path::PathBuf;

use cluster_access::Permission::ReadSetting;
use cluster_config::admin::{self, Permissions, SmartcardAuth};
use schemars::JsonSchema;
use serde::Serialize;

use super::route::{On, Route};
use super::{Call, Nothing};
use crate::http::Result;

pub(super) fn routes() -> Vec<Route> {
    vec![Route::new(
        "GET /settings",
        "Show the settings of sign-in and authorization in force",
        (ReadSetting, On::Instance),
        show_settings,
    )]
}

/// The names are those of `[admin]`.
#[derive(Serialize, JsonSchema)]
struct Settings {
    url: Option<String>,
    tls: bool,
    allow_plain_http: bool,
    trusted_proxies: Vec<String>,
    password_sign_in: bool,
    session_lifetime_seconds: u64,
    users: Vec<ListedUser>,
    smartcard: Option<Smartcard>,
    ldap: Vec<Ldap>,
    external_authorization: Option<ExternalAuthorization>,
}

#[derive(Serialize, JsonSchema)]
struct ListedUser {
    email: String,
    has_password: bool,
    permissions: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct Smartcard {
    url: String,
    ca_file: PathBuf,
    crl_file: Option<PathBuf>,
    san_extensions: bool,
    required_for_tokens: bool,
    permissions: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct Ldap {
    provider: String,
    url: String,
    start_tls: bool,
    ca_file: Option<PathBuf>,
    timeout_seconds: f64,
    bind_dn: Option<String>,
    base: String,
    uid: String,
    user_filter: Option<String>,
    /// `off`, `optional` or `required`.
    smartcard_auth: &'static str,
    smartcard_ad_cert_field: Option<String>,
    #[schemars(with = "Option<String>")]
    smartcard_ad_cert_format: Option<admin::CertFormat>,
    permissions: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct ExternalAuthorization {
    /// Without its path and query, which may hold a key.
    url: Option<String>,
    timeout_seconds: f64,
    default_label: Option<String>,
    ca_file: Option<PathBuf>,
    client_certificate: Option<PathBuf>,
    allow_service_tokens: bool,
}

fn show_settings(call: &Call<'_>, _: Nothing) -> Result<Settings> {
    let (at_start, current) = (&call.state.auth.settings, &call.viewer.config);
    let user = |user: &admin::User| ListedUser {
        email: user.email.clone(),
        has_password: user.password_hash.is_some(),
        permissions: phrases(&user.permissions),
    };
    let policy = |it: &admin::ExternalAuthorization| ExternalAuthorization {
        url: it.url.as_ref().map(admin::Url::origin),
        timeout_seconds: it.timeout.0.as_secs_f64(),
        default_label: current.default_label.clone(),
        ca_file: it.ca_file.clone(),
        client_certificate: it.client_certificate.clone(),
        allow_service_tokens: it.allow_service_tokens,
    };
    Ok(Settings {
        url: at_start.url.as_ref().map(ToString::to_string),
        tls: at_start.tls.is_some(),
        allow_plain_http: at_start.allow_plain_http,
        trusted_proxies: at_start.trusted_proxies.iter().map(ToString::to_string).collect(),
        password_sign_in: at_start.password_sign_in,
        session_lifetime_seconds: at_start.session_lifetime.0.as_secs(),
        users: current.users.iter().map(user).collect(),
        smartcard: at_start.smartcard.as_ref().map(smartcard),
        ldap: at_start.ldap.iter().map(ldap).collect(),
        external_authorization: at_start.external_authorization.as_ref().map(policy),
    })
}

fn smartcard(it: &admin::Smartcard) -> Smartcard {
    Smartcard {
        url: it.url.to_string(),
        ca_file: it.ca_file.clone(),
        crl_file: it.crl_file.clone(),
        san_extensions: it.san_extensions,
        required_for_tokens: it.required_for_tokens,
        permissions: phrases(&it.permissions),
    }
}

fn ldap(it: &admin::Ldap) -> Ldap {
    let format = it.smartcard_ad_cert_format;
    Ldap {
        provider: it.provider.clone(),
        url: it.url.origin(),
        start_tls: it.start_tls,
        ca_file: it.ca_file.clone(),
        timeout_seconds: it.timeout.0.as_secs_f64(),
        bind_dn: it.bind_dn.clone(),
        base: it.base.clone(),
        uid: it.uid.clone(),
        user_filter: it.user_filter.clone(),
        smartcard_auth: match it.smartcard_auth {
            SmartcardAuth::Off => "off",
            SmartcardAuth::Optional => "optional",
            SmartcardAuth::Required => "required",
        },
        smartcard_ad_cert_field: format.map(|_| it.smartcard_ad_cert_field.clone()),
        smartcard_ad_cert_format: format,
        permissions: phrases(&it.permissions),
    }
}

fn phrases(permissions: &Permissions) -> Vec<String> {
    permissions.0.iter().map(ToString::to_string).collect()
}
