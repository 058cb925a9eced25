//! The authorities of `ca_file` and the lists of `crl_file`.

use std::path::Path;

use anyhow::{Context, ensure};
use cluster_config::Config;
use cluster_config::admin::Smartcard;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::name::{Name, shown};
use super::revocation::RevocationList;
use crate::reloading::Reloading;
use crate::tls;

pub(super) struct TrustStore {
    /// Where chains end: the roots, and any authority whose own issuer is not in the file.
    pub(super) anchors: Vec<CertificateDer<'static>>,
    /// The rest of the file. They count only as links to an anchor.
    pub(super) intermediates: Vec<CertificateDer<'static>>,
    /// Empty without a `crl_file`.
    pub(super) lists: Vec<RevocationList>,
}

impl TrustStore {
    pub(super) fn follow(config: &Config, settings: &Smartcard) -> anyhow::Result<Reloading<Self>> {
        let ca_file = config.resolve(&settings.ca_file);
        let crl_file = settings.crl_file.as_ref().map(|file| config.resolve(file));
        let files = [&ca_file].into_iter().chain(&crl_file).cloned().collect();
        Reloading::new(files, move || Self::load(&ca_file, crl_file.as_deref()))
    }

    fn load(ca_file: &Path, crl_file: Option<&Path>) -> anyhow::Result<Self> {
        let lists = crl_file.map(read_lists).transpose()?.unwrap_or_default();
        let mut store = Self { anchors: Vec::new(), intermediates: Vec::new(), lists };
        let file: Vec<CertificateDer<'static>> = tls::objects(ca_file, "certificate")?;
        let parsed: Option<Vec<_>> = file.iter().map(|der| parse(der)).collect();
        let parsed = parsed.with_context(|| format!("{} is damaged", ca_file.display()))?;
        for (der, authority) in file.iter().zip(&parsed) {
            let issuer = Name::of(authority.issuer());
            let is_issuer = |other: &X509Certificate<'_>| {
                Name::of(other.subject()) == issuer
                    && tls::check_signed(der, other.public_key()).is_ok()
            };
            if is_issuer(authority) || !parsed.iter().any(is_issuer) {
                store.anchors.push(der.clone());
                if Name::of(authority.subject()) != issuer {
                    tracing::warn!(
                        authority = shown(authority.subject()),
                        issuer = shown(authority.issuer()),
                        "an authority is trusted as a root: `ca_file` lacks its issuer, \
                         or that signed it in a way that is not accepted"
                    );
                }
            } else {
                store.intermediates.push(der.clone());
                if crl_file.is_some() && !store.lists.iter().any(|list| list.issuer == issuer) {
                    tracing::warn!(
                        authority = shown(authority.subject()),
                        issuer = shown(authority.issuer()),
                        "an authority's cards are refused until `crl_file` has its issuer's list"
                    );
                }
            }
        }
        ensure!(!store.anchors.is_empty(), "{} holds no root; add it", ca_file.display());
        Ok(store)
    }
}

fn read_lists(file: &Path) -> anyhow::Result<Vec<RevocationList>> {
    let lists: Vec<CertificateRevocationListDer<'_>> = tls::objects(file, "revocation list")?;
    let lists: anyhow::Result<_> = lists.iter().map(|der| RevocationList::parse(der)).collect();
    lists.with_context(|| format!("cannot use the `crl_file` {}", file.display()))
}

pub(super) fn parse(der: &[u8]) -> Option<X509Certificate<'_>> {
    X509Certificate::from_der(der).ok().filter(|(rest, _)| rest.is_empty()).map(|(_, it)| it)
}
