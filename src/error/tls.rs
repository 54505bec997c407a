//! What an error of rustls most likely means.

use std::{fmt, io};

use crate::text::Escaped;

/// The likely cause of an [`Error::Tls`](super::Error::Tls). `Display` says what to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TlsErrorKind {
    /// No CA that we trust signed the peer's certificate.
    Untrusted,
    /// The peer's certificate is for another host name.
    WrongName,
    /// The peer's certificate has expired.
    Expired,
    /// The peer's certificate has another fault.
    BadCertificate,
    /// The server demands a client certificate, and there is none.
    CertificateRequired,
    /// The peer does not accept our certificate.
    CertificateRefused,
    /// The two sides could not agree on a version, a cipher or a certificate.
    NoAgreement,
    /// What the peer sent is not TLS.
    NotTls,
    /// Anything else. A later release may give some of these a kind of their own.
    Other,
}

impl fmt::Display for TlsErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Untrusted => "the peer's certificate is untrusted: supply the CA that signed it",
            Self::WrongName => {
                "the certificate is for another host name: connect by a name that it lists"
            }
            Self::Expired => "the peer's certificate has expired: renew it, or check the clock",
            Self::BadCertificate => "the peer's certificate is not acceptable",
            Self::CertificateRequired => "the server demands a client certificate",
            Self::CertificateRefused => {
                "the peer does not accept our certificate, or we showed none"
            }
            Self::NoAgreement => "the two sides could not agree",
            Self::NotTls => {
                "the peer does not speak TLS on this port, or begins it in another mode: check the \
                 port, and whether it is amqp or amqps"
            }
            Self::Other => "the session broke down",
        })
    }
}

/// A certificate that we rejected. Its names come from an unverified peer. `Display` and `Debug`
/// escape them, but the getters do not.
#[derive(Clone)]
pub struct RejectedCertificate {
    pub(crate) subject: String,
    pub(crate) issuer: String,
}

impl RejectedCertificate {
    /// The certificate's subject, such as `CN=pump-17,O=Example`.
    pub fn subject(&self) -> &str {
        &self.subject
    }

    /// The issuer that the certificate names.
    pub fn issuer(&self) -> &str {
        &self.issuer
    }
}

impl fmt::Display for RejectedCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (subject, issuer) = (Escaped(&self.subject), Escaped(&self.issuer));
        write!(f, "its subject is {subject:?}, and its issuer {issuer:?}")
    }
}

impl fmt::Debug for RejectedCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RejectedCertificate({self})")
    }
}

/// Whether the peer sent the alert `internal_error`, as a server does while it starts, stops or
/// lacks resources.
pub(super) fn is_transient(cause: &io::Error) -> bool {
    diagnose(cause).is_some_and(|found| found.transient)
}

#[cfg(feature = "dial-lite")]
pub(super) fn may_mean_no_certificate(cause: &io::Error) -> bool {
    use tokio_rustls::rustls::{AlertDescription, Error};

    let error = cause.get_ref().and_then(|error| error.downcast_ref());
    matches!(error, Some(Error::AlertReceived(AlertDescription::BadCertificate)))
}

/// Returns the details of a TLS error, with a remedy if `TlsErrorKind` gives none.
pub(super) fn detail(cause: &io::Error) -> String {
    diagnose(cause).map_or_else(|| cause.to_string(), |found| found.detail)
}

pub(super) fn classify(cause: &io::Error) -> Option<TlsErrorKind> {
    diagnose(cause).map(|found| found.kind)
}

struct TlsDiagnosis {
    kind: TlsErrorKind,
    detail: String,
    transient: bool,
}

#[cfg(not(feature = "rustls"))]
fn diagnose(_: &io::Error) -> Option<TlsDiagnosis> {
    None
}

#[cfg(feature = "rustls")]
use with_rustls::diagnose;

#[cfg(feature = "rustls")]
mod with_rustls {
    use std::{io, time::Duration};

    use tokio_rustls::rustls::{
        AlertDescription as Alert, CertificateError as Fault, Error, pki_types::UnixTime,
    };
    use x509_cert::der::DateTime;

    use super::{TlsDiagnosis, TlsErrorKind as Kind};

    /// Maps the start of a certificate error's name to a remedy. We match on the name because
    /// rustls erases the type of most of these errors.
    const REMEDIES: &[(&str, &str)] = &[
        (
            "UnsupportedCertVersion",
            "it, or one in its chain, is an X.509 version 1 certificate: have it reissued as \
             version 3, with a subjectAltName, as `openssl x509 -req -extfile FILE` does",
        ),
        (
            "CaUsedAsEndEntity",
            "it is a CA's certificate: have the peer's own issued with basicConstraints=CA:FALSE",
        ),
        (
            "EndEntityUsedAsCa",
            "its issuer is not marked as a CA: have that reissued with basicConstraints=CA:TRUE",
        ),
        (
            "UnsupportedSignatureAlgorithm",
            "it, or one in its chain, uses an algorithm that is not supported, such as SHA-1: have \
             it reissued with SHA-256",
        ),
        ("UnsupportedCriticalExtension", "it has a critical extension that is not understood"),
        ("NameConstraintViolation", "its CA may not issue certificates for the names in it"),
        ("PathLenConstraintViolated", "its chain is longer than a CA in it allows"),
        ("InvalidPurpose", "its extendedKeyUsage does not allow this role: have it reissued"),
        ("BadEncoding", "it is malformed"),
        ("Revoked", "it has been revoked, or a CA in its chain has"),
        (
            "UnknownRevocationStatus",
            "we have no revocation list from a CA in its chain: load one for each",
        ),
    ];

    pub(super) fn diagnose(cause: &io::Error) -> Option<TlsDiagnosis> {
        let error = cause.get_ref()?.downcast_ref()?;
        let (kind, detail) = match error {
            Error::InvalidCertificate(fault) => certificate(fault),
            Error::AlertReceived(received) => {
                let (kind, meaning) = alert(*received);
                (kind, format!("{error}{meaning}"))
            }
            Error::NoCertificatesPresented => (Kind::CertificateRequired, error.to_string()),
            Error::PeerIncompatible(why) => {
                let why = humanize_variant(&format!("{why:?}"));
                (Kind::NoAgreement, format!("the peer shares no version or cipher with us: {why}"))
            }
            Error::InvalidCertRevocationList(why) => {
                let why = humanize_variant(&format!("{why:?}"));
                (Kind::Other, format!("our revocation list from its CA cannot be used: {why}"))
            }
            Error::InvalidMessage(_) => (Kind::NotTls, error.to_string()),
            Error::Other(other) => (Kind::Other, humanize_variant(&other.to_string())),
            _ => (Kind::Other, error.to_string()),
        };
        let transient = matches!(error, Error::AlertReceived(Alert::InternalError));
        Some(TlsDiagnosis { kind, detail, transient })
    }

    fn alert(alert: Alert) -> (Kind, &'static str) {
        match alert {
            Alert::CertificateRequired => (Kind::CertificateRequired, ""),
            Alert::UnknownCA => (Kind::CertificateRefused, "; it does not trust our issuer"),
            Alert::CertificateRevoked => (Kind::CertificateRefused, "; ours has been revoked"),
            Alert::BadCertificate => (
                Kind::CertificateRefused,
                "; Java also sends this if it gets no client certificate",
            ),
            Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate
            | Alert::DecryptError => (Kind::CertificateRefused, ""),
            Alert::HandshakeFailure => (
                Kind::NoAgreement,
                "; the peer shares no cipher with us, or got no client certificate that it accepts",
            ),
            Alert::InsufficientSecurity => {
                (Kind::NoAgreement, "; the peer shares no cipher with us")
            }
            Alert::ProtocolVersion => (Kind::NoAgreement, "; the peer shares no version with us"),
            Alert::UnrecognisedName => (Kind::Other, "; the peer does not serve this host name"),
            Alert::InternalError => (Kind::Other, "; the fault is the peer's own, and may pass"),
            _ => (Kind::Other, ""),
        }
    }

    fn certificate(fault: &Fault) -> (Kind, String) {
        match fault {
            Fault::UnknownIssuer => (
                Kind::Untrusted,
                "unknown issuer: it is self-signed, or from another CA, or the peer left out an \
                 intermediate certificate"
                    .into(),
            ),
            Fault::BadSignature => (
                Kind::Untrusted,
                "bad signature: the trusted CA of that name has another key, or an RSA key has \
                 fewer than 2048 bits"
                    .into(),
            ),
            Fault::NotValidForNameContext { expected, presented } => {
                wrong_name(&expected.to_str(), presented)
            }
            Fault::NotValidForName => (Kind::WrongName, "it does not list this name".into()),
            Fault::ExpiredContext { time, not_after } => {
                (Kind::Expired, format!("it ended at {}; it is {}", date(*not_after), date(*time)))
            }
            Fault::Expired => (Kind::Expired, "it is not within its dates".into()),
            Fault::NotValidYetContext { time, not_before } => {
                let (start, now) = (date(*not_before), date(*time));
                let detail =
                    format!("it is not valid before {start}; it is {now}: check the clock");
                (Kind::BadCertificate, detail)
            }
            Fault::Other(other) => (Kind::BadCertificate, remedy(&other.to_string())),
            _ => (Kind::BadCertificate, remedy(&format!("{fault:?}"))),
        }
    }

    /// `presented` has entries such as `DnsName("a.example")` and `IpAddress(192.0.2.1)`.
    fn wrong_name(expected: &str, presented: &[String]) -> (Kind, String) {
        let names: Vec<_> = presented
            .iter()
            .filter_map(|name| name.strip_prefix("DnsName(").or(name.strip_prefix("IpAddress(")))
            .map(|name| name.trim_matches(['"', ')']))
            .collect();
        if names.is_empty() {
            let prefix = if expected.parse::<std::net::IpAddr>().is_ok() { "IP" } else { "DNS" };
            let detail = format!(
                "it names no host in a subjectAltName, and the common name does not count: have \
                 it reissued with subjectAltName={prefix}:{expected}"
            );
            return (Kind::BadCertificate, detail);
        }
        (Kind::WrongName, format!("we asked for {expected}, and it lists {}", names.join(", ")))
    }

    fn remedy(fault: &str) -> String {
        match REMEDIES.iter().find(|(name, _)| fault.starts_with(name)) {
            Some((_, remedy)) => (*remedy).into(),
            None => humanize_variant(fault),
        }
    }

    /// Turns `MalformedExtensions(..)` into `malformed extensions`, and leaves a sentence alone.
    fn humanize_variant(text: &str) -> String {
        let name = text.split(['(', '{']).next().unwrap_or(text).trim_end();
        if name.contains(' ') {
            return text.into();
        }
        let mut words = String::new();
        let mut in_word = false;
        for c in name.chars() {
            if c.is_uppercase() && in_word {
                words.push(' ');
            }
            in_word = !c.is_uppercase();
            words.push(c.to_ascii_lowercase());
        }
        words
    }

    fn date(time: UnixTime) -> String {
        DateTime::from_unix_duration(Duration::from_secs(time.as_secs()))
            .map_or_else(|_| "a date out of range".into(), |date| date.to_string())
    }
}
