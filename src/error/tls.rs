//! What an error of rustls most likely means.

use std::io;

use tokio_rustls::rustls::{self, AlertDescription as Alert, CertificateError as Cert};

use super::Error;

fn inner(cause: &io::Error) -> Option<&rustls::Error> {
    cause.get_ref()?.downcast_ref()
}

pub(super) fn is_tls(cause: &io::Error) -> bool {
    inner(cause).is_some()
}

impl Error {
    pub(super) fn tls(cause: io::Error) -> Self {
        use rustls::Error::*;

        let reason = match inner(&cause) {
            Some(InvalidCertificate(Cert::UnknownIssuer | Cert::BadSignature)) => {
                "the peer's certificate is untrusted: supply the CA that signed it"
            }
            Some(InvalidCertificate(
                Cert::NotValidForName | Cert::NotValidForNameContext { .. },
            )) => "the certificate is for another host name: connect by a name that it lists",
            Some(InvalidCertificate(Cert::Expired | Cert::ExpiredContext { .. })) => {
                "the peer's certificate has expired: renew it, or check the clock"
            }
            Some(InvalidCertificate(_)) => "the peer's certificate is not acceptable",
            Some(InvalidMessage(_)) => "the peer does not speak TLS on this port (try amqp)",
            Some(NoCertificatesPresented | AlertReceived(Alert::CertificateRequired)) => {
                "the server demands a client certificate"
            }
            Some(AlertReceived(
                Alert::UnknownCA | Alert::BadCertificate | Alert::CertificateExpired,
            )) => "the peer does not accept our certificate",
            Some(AlertReceived(Alert::HandshakeFailure)) => {
                "the peer demands a client certificate, or shares no cipher with us"
            }
            _ => "the session broke down",
        };
        Self::Tls { reason, cause }
    }
}
