//! Where a client's certificate comes from, and whether it is good.

use std::sync::Arc;

use anyhow::Context;
use cluster_config::Config;
use cluster_config::admin::{Admin, Smartcard};
use percent_encoding::percent_decode_str;
use rustls::CertificateError;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::http::{ApiError, Request, Result};
use crate::reloading::Reloading;
use crate::tls;

const HEADER: &str = "x-ssl-client-certificate";

/// The certificates of whoever holds the first one's key, as our listener or a proxy saw them.
pub(super) fn presented(
    settings: &Admin,
    request: &Request,
) -> Result<Vec<CertificateDer<'static>>> {
    match request.headers(HEADER).collect::<Vec<_>>()[..] {
        // A certificate is public: only a proxy that saw the handshake can vouch for the key.
        [_, ..] if !settings.trusts(request.peer.address) => {
            Err(ApiError::forbidden("X-SSL-Client-Certificate is taken only from a trusted proxy"))
        }
        [] => Ok(request.peer.certificates.clone()),
        [escaped] => {
            let pem: Vec<u8> = percent_decode_str(escaped).collect();
            let chain: Result<_, _> = CertificateDer::pem_slice_iter(&pem).collect();
            chain.map_err(|_| ApiError::forbidden("the proxy passed on a damaged certificate"))
        }
        _ => Err(ApiError::forbidden("X-SSL-Client-Certificate came more than once")),
    }
}

/// The configured CAs and revocation lists, as their files are now.
pub(super) struct Authority(Reloading<Arc<dyn ClientCertVerifier>>);

impl Authority {
    pub(super) fn new(config: &Config, settings: &Smartcard) -> anyhow::Result<Self> {
        let ca_file = config.resolve(&settings.ca_file);
        let crl_file = settings.crl_file.as_ref().map(|file| config.resolve(file));
        let files = [&ca_file].into_iter().chain(&crl_file).cloned().collect();
        let verifier = Reloading::new(files, move || {
            let lists = crl_file.as_ref().map(|file| tls::objects(file, "revocation list"));
            WebPkiClientVerifier::builder_with_provider(
                tls::roots(&ca_file)?.into(),
                tls::provider(),
            )
            .with_crls(lists.transpose()?.unwrap_or_default())
            .enforce_revocation_expiration()
            .build()
            .context("cannot use `crl_file`, which must hold version 2 lists with a next update")
        });
        verifier.map(Self)
    }

    pub(super) fn verify<'a>(
        &self,
        chain: &'a [CertificateDer<'a>],
    ) -> Result<X509Certificate<'a>> {
        let refuse = |why: &str| ApiError::forbidden(format!("the certificate {why}"));
        let (own, intermediates) = chain.split_first().ok_or_else(|| {
            ApiError::forbidden("no certificate was presented; insert the card and try again")
        })?;
        let verifier = self.0.current().ok_or_else(|| refuse("cannot be checked now"))?;
        let decision = verifier.verify_client_cert(own, intermediates, UnixTime::now());
        decision.map_err(|error| refuse(explain(&error)))?;
        let (_, certificate) = X509Certificate::from_der(own).map_err(|_| refuse("is damaged"))?;
        // The verifier looks at the extended key usage alone.
        match certificate.key_usage() {
            Ok(usage) if usage.as_ref().is_none_or(|it| it.value.digital_signature()) => {
                Ok(certificate)
            }
            _ => Err(refuse("is not meant for signing in")),
        }
    }
}

fn explain(error: &rustls::Error) -> &'static str {
    use CertificateError::*;
    match error {
        rustls::Error::InvalidCertificate(fault) => match fault {
            Expired | ExpiredContext { .. } => "has expired",
            NotValidYet | NotValidYetContext { .. } => "is not valid yet",
            Revoked => "was revoked",
            UnknownIssuer | BadSignature => "was not issued by a trusted authority",
            InvalidPurpose | InvalidPurposeContext { .. } => "is not meant for signing in",
            UnknownRevocationStatus => "cannot be checked: its issuer has no revocation list here",
            ExpiredRevocationList | ExpiredRevocationListContext { .. } => {
                "cannot be checked: the revocation list is out of date"
            }
            _ => unexplained(error),
        },
        _ => unexplained(error),
    }
}

fn unexplained(error: &rustls::Error) -> &'static str {
    tracing::warn!(%error, "refused a certificate");
    "is not acceptable"
}
