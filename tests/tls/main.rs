//! The TLS layer, protocol detection and the dialer, with certificates made on the spot.

mod dial;
mod files;
mod layers;
mod loader;
mod openssl;
mod provider;
mod revocation;
mod trust;

use std::sync::Arc;

use amqp_sasl::tls::{
    TlsAcceptor,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion,
        crypto::aws_lc_rs::default_provider,
        pki_types::{CertificateDer, PrivateKeyDer},
        server::WebPkiClientVerifier,
    },
};

/// One self-signed certificate for `localhost`, which both sides present and trust.
fn setup(
    version: &'static SupportedProtocolVersion,
) -> (Arc<ClientConfig>, TlsAcceptor, CertificateDer<'static>) {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let cert =
        rcgen::CertificateParams::new(["localhost".into()]).unwrap().self_signed(&key).unwrap();
    let (cert, key) = (cert.der().clone(), PrivateKeyDer::from(key));
    let (provider, mut roots) = (Arc::new(default_provider()), RootCertStore::empty());
    roots.add(cert.clone()).unwrap();
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone())
            .allow_unauthenticated();
    let server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[version])
        .unwrap();
    let server = server
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(vec![cert.clone()], key.clone_key());
    let client =
        ClientConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
    let client =
        client.with_root_certificates(roots).with_client_auth_cert(vec![cert.clone()], key);
    (
        client.unwrap().into(),
        TlsAcceptor::new(server.unwrap().into()).end_point_certificate(cert.clone()),
        cert,
    )
}
