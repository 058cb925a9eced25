//! Distinguished names, in the form in which they are compared.

use x509_parser::asn1_rs::{Any, Tag};
use x509_parser::prelude::{AttributeTypeAndValue, X509Name};
use x509_parser::prelude::{FromDer, GeneralName};

use crate::text::shorten;

/// A name's parts, each a set of types and values. Case, runs of spaces and the kind of string make
/// no difference.
#[derive(PartialEq, Eq)]
pub(super) struct Name(Vec<Vec<(Vec<u8>, String)>>);

impl Name {
    pub(super) fn of(name: &X509Name<'_>) -> Self {
        let attribute = |attribute: &AttributeTypeAndValue<'_>| {
            let value = attribute.attr_value();
            let value = text(value).unwrap_or_else(|| hex::encode(value.data)).to_lowercase();
            let words = Vec::from_iter(value.split_whitespace());
            (attribute.attr_type().as_bytes().to_vec(), words.join(" "))
        };
        let parts = name.iter().map(|part| {
            let mut attributes = Vec::from_iter(part.iter().map(attribute));
            attributes.sort();
            attributes
        });
        Self(parts.collect())
    }

    pub(super) fn is_within(&self, base: &Self) -> bool {
        self.0.starts_with(&base.0)
    }
}

/// For a page or a log. Whoever presents a certificate chooses its names, so they are cut short.
pub(super) fn shown(name: &X509Name<'_>) -> String {
    shorten(&name.to_string(), 300)
}

pub(super) fn text(value: &Any<'_>) -> Option<String> {
    match value.tag() {
        Tag::BmpString => {
            let units = value.data.as_chunks().0.iter().copied().map(u16::from_be_bytes);
            char::decode_utf16(units).collect::<Result<_, _>>().ok()
        }
        Tag::UniversalString => value
            .data
            .as_chunks()
            .0
            .iter()
            .map(|it| char::from_u32(u32::from_be_bytes(*it)))
            .collect(),
        Tag::TeletexString => Some(value.data.iter().copied().map(char::from).collect()),
        _ => String::from_utf8(value.data.to_vec()).ok(),
    }
}

/// The text of an alternative name, if it is an `otherName` of this kind.
pub(super) fn other_name(name: &GeneralName<'_>, oid: &str) -> Option<String> {
    let GeneralName::OtherName(kind, wrapped) = name else { return None };
    let (_, wrapper) = Any::from_der(wrapped).ok()?;
    text(&Any::from_der(wrapper.data).ok()?.1).filter(|_| kind.to_id_string() == oid)
}
