//! Verifies a peer's certificate as rustls does, and also accepts a certificate that is itself one
//! of the roots.
//!
//! Self-signed certificates need that: `openssl req -x509` marks them as CA certificates, which
//! rustls refuses as a peer's own certificate.

use std::sync::Arc;

use tokio_rustls::rustls::{
    self, CertificateError, DigitallySignedStruct, DistinguishedName, RootCertStore,
    SignatureScheme,
    client::danger::HandshakeSignatureValid,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime},
    server::{
        ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};
use x509_cert::{
    Certificate,
    der::{
        Decode,
        oid::{ObjectIdentifier, db::rfc5280},
    },
    ext::pkix::ExtendedKeyUsage,
};

use super::revocation::{alternatives, is_revoked, newest_first};
use crate::{
    Error,
    tls::{acceptor::Rejected, asn1::RawCertificate, context::describe},
};

/// The certificates that are trusted. There is at least one.
#[derive(Clone, Debug)]
pub(crate) struct Roots {
    store: Arc<RootCertStore>,
    certificates: Arc<[CertificateDer<'static>]>,
    /// If this is not empty, each issuer in a peer's chain must have a list here.
    revocation_lists: Arc<[CertificateRevocationListDer<'static>]>,
    /// The `certificates` that are revoked or descend from a revoked one. `store` leaves them out.
    revoked: Arc<[CertificateDer<'static>]>,
}

impl Roots {
    pub(crate) fn new(certificates: Vec<CertificateDer<'static>>) -> Result<Self, Error> {
        if certificates.is_empty() {
            return Err(Error::invalid("CA certificates", "none were given"));
        }
        let mut store = RootCertStore::empty();
        for (index, certificate) in certificates.iter().enumerate() {
            if store.add(certificate.clone()).is_err() {
                let reason = format!("number {} is not well-formed X.509 in DER", index + 1);
                return Err(Error::invalid("CA certificate", reason));
            }
        }
        Ok(Self::of(store, certificates))
    }

    fn of(store: RootCertStore, certificates: Vec<CertificateDer<'static>>) -> Self {
        let (store, certificates) = (store.into(), certificates.into());
        Self { store, certificates, revocation_lists: [].into(), revoked: [].into() }
    }

    pub(crate) fn with_revocation_lists(
        self,
        lists: Vec<CertificateRevocationListDer<'static>>,
    ) -> Result<Self, Error> {
        let lists = newest_first(lists)?;
        let revoked = revoked_intermediates(&self.certificates, &lists);
        let mut store = RootCertStore::empty();
        let kept = self.certificates.iter().filter(|der| !revoked.contains(der));
        store.add_parsable_certificates(kept.map(|der| der[..].into()));
        // rustls cannot build a verifier from an empty store. `verify` refuses every peer then.
        let store = if store.is_empty() { self.store } else { store.into() };
        Ok(Self { store, revoked: revoked.into(), revocation_lists: lists.into(), ..self })
    }

    /// Runs `verify` with the first verifier whose revocation lists fit the peer's chain.
    fn verify<V: ?Sized, T>(
        &self,
        verifiers: &[Arc<V>],
        issuers: &[CertificateDer<'_>],
        verify: impl Fn(&V, &[CertificateDer<'_>]) -> Result<T, rustls::Error>,
    ) -> Result<T, rustls::Error> {
        if self.revoked.len() == self.certificates.len() {
            return Err(CertificateError::Revoked.into());
        }
        // With the revoked CAs in the chain, rustls says "revoked" and not "unknown issuer".
        let issuers: Vec<_> =
            issuers.iter().chain(&*self.revoked).map(|it| it[..].into()).collect();
        let mut result = verify(&verifiers[0], &issuers);
        for verifier in &verifiers[1..] {
            if result.as_ref().is_err_and(may_be_list_of_other_key) {
                result = verify(verifier, &issuers);
            }
        }
        result
    }

    pub(super) fn client_verifier(
        self,
        required: bool,
        provider: Arc<CryptoProvider>,
    ) -> Result<ClientVerifier, Error> {
        let mut builder = WebPkiClientVerifier::builder_with_provider(self.store.clone(), provider);
        if !required {
            builder = builder.allow_unauthenticated();
        }
        let build = |lists| builder.clone().with_crls(lists).build().map_err(unusable);
        let inner = alternatives(&self.revocation_lists)
            .into_iter()
            .map(build)
            .collect::<Result<_, _>>()?;
        Ok(ClientVerifier { roots: self, inner, rejected: Rejected::default() })
    }

    /// Accepts a certificate that rustls refused with `refusal`, if it is one of our roots and is
    /// otherwise valid. The caller must check its name.
    fn accept_if_pinned(
        &self,
        der: &CertificateDer<'_>,
        purpose: ObjectIdentifier,
        now: UnixTime,
        refusal: rustls::Error,
    ) -> Result<(), rustls::Error> {
        if refusal == CertificateError::Revoked.into() {
            return Err(refusal);
        }
        // Parsing refuses X.509 version 1, and critical extensions that we do not understand.
        ParsedCertificate::try_from(der)?;
        let Some(raw) = RawCertificate::of(der) else { return Err(refusal) };
        if !self.certificates.iter().any(|root| root == der) {
            // Report an untrusted self-signed certificate as "unknown issuer". The remedy is to
            // trust it, while rustls's error would advise having it reissued.
            let is_other =
                matches!(refusal, rustls::Error::InvalidCertificate(CertificateError::Other(_)));
            if is_other && raw.issuer == raw.subject {
                return Err(CertificateError::UnknownIssuer.into());
            }
            return Err(refusal);
        }

        if self.revoked.contains(der) || is_revoked(&self.revocation_lists, &raw) {
            return Err(CertificateError::Revoked.into());
        }
        let (not_before, not_after) = raw.dates().ok_or(CertificateError::BadEncoding)?;
        if now < not_before {
            return Err(CertificateError::NotValidYetContext { time: now, not_before }.into());
        }
        if now > not_after {
            return Err(CertificateError::ExpiredContext { time: now, not_after }.into());
        }
        let usage = Certificate::from_der(der)
            .and_then(|parsed| parsed.tbs_certificate().get_extension::<ExtendedKeyUsage>())
            .map_err(|_| refusal)?;
        if usage.is_some_and(|(_, usage)| !usage.0.contains(&purpose)) {
            return Err(CertificateError::InvalidPurpose.into());
        }
        Ok(())
    }
}

/// Returns the trusted certificates that `lists` revoke, and those issued under their names.
///
/// rustls never checks a trust anchor for revocation, and a file such as `ca-chain.pem` makes an
/// anchor of each intermediate CA.
fn revoked_intermediates(
    trusted: &[CertificateDer<'static>],
    lists: &[CertificateRevocationListDer<'_>],
) -> Vec<CertificateDer<'static>> {
    let parsed = trusted.iter().filter_map(|der| Some((der, RawCertificate::of(der)?)));
    let (mut revoked, mut rest): (Vec<_>, Vec<_>) =
        parsed.filter(|(_, it)| it.issuer != it.subject).partition(|(_, it)| is_revoked(lists, it));
    while let Some(index) =
        rest.iter().position(|(_, it)| revoked.iter().any(|(_, ca)| ca.subject == it.issuer))
    {
        revoked.push(rest.swap_remove(index));
    }
    revoked.into_iter().map(|(der, _)| der.clone()).collect()
}

/// Whether `error` may only mean that the revocation list was signed by another key of the same CA.
/// rustls reports `Revoked` in preference to these errors, so trying other lists cannot hide a
/// revocation.
fn may_be_list_of_other_key(error: &rustls::Error) -> bool {
    match error {
        rustls::Error::InvalidCertRevocationList(_)
        | rustls::Error::InvalidCertificate(CertificateError::BadSignature) => true,
        // This variant is matched by name, because the oldest rustls that we support lacks it.
        rustls::Error::InvalidCertificate(error) => {
            format!("{error:?}").starts_with("UnsupportedSignatureAlgorithmForPublicKeyContext")
        }
        _ => false,
    }
}

fn unusable(error: VerifierBuilderError) -> Error {
    match error {
        VerifierBuilderError::InvalidCrl(_) => Error::invalid("revocation list", error),
        _ => Error::invalid("CA certificates", error),
    }
}

#[derive(Clone, Debug)]
pub(in crate::tls) struct ClientVerifier {
    pub(super) roots: Roots,
    /// One verifier for each of the `alternatives` of the revocation lists. There is at least one.
    inner: Arc<[Arc<dyn ClientCertVerifier>]>,
    rejected: Rejected,
}

impl ClientVerifier {
    /// Returns a copy for one handshake, which stores a rejected certificate in `rejected`.
    pub(super) fn reporting_to(&self, rejected: Rejected) -> Self {
        Self { rejected, ..self.clone() }
    }
}

/// Implements the signature methods of both verifier traits, by forwarding to rustls's verifier.
macro_rules! forward_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            self.inner[0].verify_tls12_signature(message, certificate, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            self.inner[0].verify_tls13_signature(message, certificate, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.inner[0].supported_verify_schemes()
        }
    };
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        let result = self
            .roots
            .verify(&self.inner, issuers, |it, issuers| it.verify_client_cert(leaf, issuers, now));
        let result = result.or_else(|refusal| {
            self.roots.accept_if_pinned(leaf, rfc5280::ID_KP_CLIENT_AUTH, now, refusal)?;
            Ok(ClientCertVerified::assertion())
        });
        if result.is_err()
            && let Some(name) = describe(leaf)
        {
            self.rejected.get_or_init(|| name);
        }
        result
    }

    fn client_auth_mandatory(&self) -> bool {
        self.inner[0].client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.inner[0].root_hint_subjects()
    }

    forward_signatures!();
}

#[cfg(feature = "dial-lite")]
mod of_servers {
    use rustls::{
        client::{
            WebPkiServerVerifier,
            danger::{ServerCertVerified, ServerCertVerifier},
            verify_server_name,
        },
        pki_types::ServerName,
    };

    use super::*;

    impl Roots {
        /// Like `new`, but skips certificates that cannot be parsed, since the user cannot fix the
        /// platform's CA store.
        pub(crate) fn lenient(certificates: Vec<CertificateDer<'static>>) -> Option<Self> {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(certificates.iter().map(|der| der[..].into()));
            (!store.is_empty()).then(|| Self::of(store, certificates))
        }

        pub(crate) fn server_verifier(
            self,
            provider: Arc<CryptoProvider>,
        ) -> Result<Arc<dyn ServerCertVerifier>, Error> {
            let builder = WebPkiServerVerifier::builder_with_provider(self.store.clone(), provider);
            let build = |lists| builder.clone().with_crls(lists).build().map_err(unusable);
            let inner = alternatives(&self.revocation_lists)
                .into_iter()
                .map(build)
                .collect::<Result<_, _>>()?;
            Ok(Arc::new(ServerVerifier { roots: self, inner }))
        }
    }

    #[derive(Debug)]
    struct ServerVerifier {
        roots: Roots,
        inner: Vec<Arc<WebPkiServerVerifier>>,
    }

    impl ServerCertVerifier for ServerVerifier {
        fn verify_server_cert(
            &self,
            leaf: &CertificateDer<'_>,
            issuers: &[CertificateDer<'_>],
            name: &ServerName<'_>,
            ocsp: &[u8],
            now: UnixTime,
        ) -> Result<ServerCertVerified, rustls::Error> {
            let result = self.roots.verify(&self.inner, issuers, |it, issuers| {
                it.verify_server_cert(leaf, issuers, name, ocsp, now)
            });
            result.or_else(|refusal| {
                self.roots.accept_if_pinned(leaf, rfc5280::ID_KP_SERVER_AUTH, now, refusal)?;
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            })
        }

        forward_signatures!();
    }
}
