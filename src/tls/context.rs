//! What a TLS session tells the mechanisms.

use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use tokio_rustls::{
    client,
    rustls::{ConnectionCommon, ProtocolVersion, pki_types::CertificateDer},
    server,
};
use x509_cert::{Certificate, der::Decode};

use crate::mechanism::{ChannelBinding, Context};

/// The channel bindings and the server's certificate, from a client's stream.
pub fn client_context<T>(stream: &client::TlsStream<T>) -> Context {
    let session = stream.get_ref().1;
    context(session, session.peer_certificates().and_then(|chain| end_point(chain.first()?)))
}

/// The channel bindings and the client's certificate, from a server's stream. The certificate's
/// subject, as in `CN=alice,O=Example`, is the identity for EXTERNAL.
///
/// `own` is the certificate that the server presented, for the `tls-server-end-point` binding.
pub fn server_context<T>(
    stream: &server::TlsStream<T>,
    own: Option<&CertificateDer<'_>>,
) -> Context {
    accepted_context(stream, own.and_then(|der| end_point(der)))
}

/// The same, with the server's own certificate hashed already.
pub(super) fn accepted_context<T>(
    stream: &server::TlsStream<T>,
    end_point: Option<ChannelBinding>,
) -> Context {
    let context = context(stream.get_ref().1, end_point);
    let certificate = context.peer_certificate().and_then(|der| Certificate::from_der(der).ok());
    match certificate.map(|certificate| certificate.tbs_certificate().subject().to_string()) {
        Some(subject) if !subject.is_empty() => context.with_external_identity(subject),
        _ => context,
    }
}

fn context<D>(session: &ConnectionCommon<D>, end_point: Option<ChannelBinding>) -> Context {
    let mut context = Context::new();
    // Under TLS 1.2 the exporter is safe only with an extension that rustls does not report.
    if session.protocol_version() == Some(ProtocolVersion::TLSv1_3)
        && let Ok(data) =
            session.export_keying_material([0; 32], b"EXPORTER-Channel-Binding", Some(b""))
    {
        context = context.with_channel_binding(ChannelBinding::tls_exporter(data));
    }
    if let Some(binding) = end_point {
        context = context.with_channel_binding(binding);
    }
    match session.peer_certificates().and_then(<[_]>::first) {
        Some(peer) => context.with_peer_certificate(peer.to_vec()),
        None => context,
    }
}

/// RFC 5929, section 4.1. There is none for Ed25519 or RSA-PSS, whose identifiers name no hash.
pub(super) fn end_point(der: &[u8]) -> Option<ChannelBinding> {
    let algorithm = Certificate::from_der(der).ok()?.signature_algorithm().oid;
    let hash = match algorithm.arcs().collect::<Vec<_>>()[..] {
        // RSA, then ECDSA. SHA-256 stands in for MD5 and SHA-1.
        [1, 2, 840, 113549, 1, 1, 4 | 5 | 11]
        | [1, 2, 840, 10045, 4, 1]
        | [1, 2, 840, 10045, 4, 3, 2] => Sha256::digest(der).to_vec(),
        [1, 2, 840, 113549, 1, 1, 12] | [1, 2, 840, 10045, 4, 3, 3] => Sha384::digest(der).to_vec(),
        [1, 2, 840, 113549, 1, 1, 13] | [1, 2, 840, 10045, 4, 3, 4] => Sha512::digest(der).to_vec(),
        [1, 2, 840, 113549, 1, 1, 14] | [1, 2, 840, 10045, 4, 3, 1] => Sha224::digest(der).to_vec(),
        _ => return None,
    };
    Some(ChannelBinding::tls_server_end_point(hash))
}
