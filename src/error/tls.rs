//! What an error of rustls most likely means.

use std::{fmt, io};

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
            Self::CertificateRefused => "the peer does not accept our certificate",
            Self::NoAgreement => {
                "the peer demands a client certificate, or shares no version or cipher with us"
            }
            Self::NotTls => {
                "the peer does not speak TLS on this port, or begins it in another mode: check the \
                 port, and whether it is amqp or amqps"
            }
            Self::Other => "the session broke down",
        })
    }
}

#[cfg(feature = "rustls")]
pub(super) fn classify(cause: &io::Error) -> Option<TlsErrorKind> {
    use TlsErrorKind as Kind;
    use tokio_rustls::rustls::{AlertDescription as Alert, CertificateError as Cert, Error::*};

    Some(match cause.get_ref()?.downcast_ref()? {
        InvalidCertificate(fault) => match fault {
            Cert::UnknownIssuer | Cert::BadSignature => Kind::Untrusted,
            Cert::NotValidForName | Cert::NotValidForNameContext { .. } => Kind::WrongName,
            Cert::Expired | Cert::ExpiredContext { .. } => Kind::Expired,
            _ => Kind::BadCertificate,
        },
        NoCertificatesPresented | AlertReceived(Alert::CertificateRequired) => {
            Kind::CertificateRequired
        }
        AlertReceived(
            Alert::UnknownCA
            | Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateRevoked
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate
            | Alert::DecryptError,
        ) => Kind::CertificateRefused,
        PeerIncompatible(_) | AlertReceived(Alert::HandshakeFailure | Alert::ProtocolVersion) => {
            Kind::NoAgreement
        }
        InvalidMessage(_) => Kind::NotTls,
        _ => Kind::Other,
    })
}

#[cfg(not(feature = "rustls"))]
pub(super) fn classify(_: &io::Error) -> Option<TlsErrorKind> {
    None
}
