//! The extension subjectAltName: <https://www.rfc-editor.org/rfc/rfc5280#section-4.2.1.6>

use std::net::IpAddr;

use super::asn1::{Element, RawCertificate};
use crate::mechanism::Context;

const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1d, 0x11];

/// A subjectAltName of a certificate. Its text is printable ASCII.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AltName {
    /// A host's name, or a wildcard.
    Dns(String),
    /// A URI, such as a SPIFFE ID.
    Uri(String),
    /// An e-mail address.
    Email(String),
    /// An IP address.
    Ip(IpAddr),
}

impl AltName {
    fn parse(Element { tag, value, .. }: Element<'_>) -> Option<Self> {
        // Require printable ASCII. A name with a NUL in it could be mistaken for a shorter name.
        let is_printable = value.iter().all(|byte| matches!(byte, b' '..=b'~'));
        let text = || is_printable.then(|| String::from_utf8_lossy(value).into());
        match (tag, value.len()) {
            (0x81, _) => text().map(Self::Email),
            (0x82, _) => text().map(Self::Dns),
            (0x86, _) => text().map(Self::Uri),
            (0x87, 4) => Some(Self::Ip(<[u8; 4]>::try_from(value).ok()?.into())),
            (0x87, 16) => Some(Self::Ip(<[u8; 16]>::try_from(value).ok()?.into())),
            _ => None,
        }
    }
}

impl Context {
    /// The subjectAltNames of the [peer's certificate](Self::peer_certificate), in order. A name is
    /// left out if [`AltName`] has no variant for it, or if it is not printable ASCII.
    ///
    /// ```
    /// use amqp_sasl::{mechanism::{ExternalServer, Identity, MechanismError}, tls::AltName};
    ///
    /// let spiffe = ExternalServer::from_check(|context| async move {
    ///     match &context.subject_alt_names()[..] {
    ///         [AltName::Uri(id)] if id.starts_with("spiffe://example.org/") => Ok(Identity::new(id)),
    ///         _ => Err(MechanismError::wrong_credentials()),
    ///     }
    /// });
    /// ```
    pub fn subject_alt_names(&self) -> Vec<AltName> {
        let raw = self.peer_certificate().and_then(RawCertificate::of);
        let list = raw.and_then(|raw| Element::only(raw.extension(SUBJECT_ALT_NAME)?));
        Element::each(list.map_or(&[], |list| list.value)).filter_map(AltName::parse).collect()
    }
}
