//! Builds the mechanisms' `Context` from a TLS session.

use std::time::{Duration, UNIX_EPOCH};

use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use tokio_rustls::{
    client,
    rustls::{ConnectionCommon, ProtocolVersion, pki_types::CertificateDer},
    server,
};
use x509_cert::{Certificate, der::Decode, name::Name};

use super::{asn1::RawCertificate, resumption};
use crate::{
    RejectedCertificate,
    mechanism::{ChannelBinding, Context},
};

/// Returns a context with the channel bindings and the server's certificate, from a client's
/// stream.
pub fn client_context<T>(stream: &client::TlsStream<T>) -> Context {
    let session = stream.get_ref().1;
    let Some([server, ..]) = session.peer_certificates() else { return bindings(session, None) };
    bindings(session, end_point(server)).with_peer_certificate(server.to_vec())
}

/// Returns a context with the channel bindings and the client's certificate, from a server's
/// stream. The certificate's subject, such as `CN=alice,O=Example`, is the identity for EXTERNAL.
/// If the session was resumed after the certificate had expired, the context has no certificate and
/// no identity.
///
/// `own` is the certificate that the server presented, for the `tls-server-end-point` binding.
pub fn server_context<T>(
    stream: &server::TlsStream<T>,
    own: Option<&CertificateDer<'_>>,
) -> Context {
    accepted_context(stream, own.and_then(|der| end_point(der)))
}

/// Like `server_context`, but takes the `tls-server-end-point` binding that was computed in
/// advance.
pub(super) fn accepted_context<T>(
    stream: &server::TlsStream<T>,
    end_point: Option<ChannelBinding>,
) -> Context {
    let session = stream.get_ref().1;
    let context = bindings(session, end_point);
    let (Some([client, ..]), Ok(())) = (session.peer_certificates(), resumption::check(session))
    else {
        return context;
    };
    let raw = RawCertificate::of(client);
    let end = raw
        .as_ref()
        .and_then(RawCertificate::dates)
        .and_then(|(_, end)| UNIX_EPOCH.checked_add(Duration::from_secs(end.as_secs())));
    let context = context.with_peer_certificate(client.to_vec()).with_certificate_expiry(end);
    match raw.and_then(|raw| name(raw.subject)) {
        Some(subject) if !subject.is_empty() => context.with_external_identity(subject),
        _ => context,
    }
}

/// Formats a distinguished name as in RFC 4514.
fn name(der: &[u8]) -> Option<String> {
    Name::from_der(der).ok().map(|name| name.to_string())
}

#[cfg(feature = "dial-lite")]
pub(crate) fn subject(certificate: &[u8]) -> Option<String> {
    name(RawCertificate::of(certificate)?.subject)
}

/// Returns the subject and the issuer of a certificate, for an error.
pub(super) fn describe(certificate: &[u8]) -> Option<Box<RejectedCertificate>> {
    let RawCertificate { subject, issuer, .. } = RawCertificate::of(certificate)?;
    Some(Box::new(RejectedCertificate { subject: name(subject)?, issuer: name(issuer)? }))
}

fn bindings<D>(session: &ConnectionCommon<D>, end_point: Option<ChannelBinding>) -> Context {
    let mut context = Context::new();
    // Offer `tls-exporter` only in TLS 1.3. In TLS 1.2 it is safe only with the extended master
    // secret, and rustls does not report whether that is in use.
    if session.protocol_version() == Some(ProtocolVersion::TLSv1_3)
        && let Ok(data) =
            session.export_keying_material([0; 32], b"EXPORTER-Channel-Binding", Some(b""))
    {
        context = context.with_channel_binding(ChannelBinding::tls_exporter(data));
    }
    if let Some(binding) = end_point {
        context = context.with_channel_binding(binding);
    }
    context
}

/// Returns the `tls-server-end-point` binding of a certificate (RFC 5929, section 4.1). There is
/// none for Ed25519 or RSA-PSS, whose algorithm identifiers name no hash.
pub(super) fn end_point(der: &[u8]) -> Option<ChannelBinding> {
    let algorithm = Certificate::from_der(der).ok()?.signature_algorithm().oid;
    let hash = match algorithm.arcs().collect::<Vec<_>>()[..] {
        // Each arm lists the OIDs for RSA and then for ECDSA. The RFC replaces MD5 and SHA-1 with
        // SHA-256.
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
