//! From a certificate to an acceptor.

use std::sync::Arc;

use tokio_rustls::rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer},
};
use zeroize::Zeroizing;

use super::{chain::certified_key, provider, roots::Roots};
use crate::{Error, tls::TlsAcceptor};

/// Whether a server asks its clients for a certificate, and whose it trusts.
///
/// A client's certificate must be issued by one of those given, or be one of them. Whoever holds
/// the key of one that is given can thus issue certificates in any name.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum ClientCertificates {
    /// Clients are not asked.
    #[default]
    NotAsked,
    /// A client may come without one, as to log in by password. One that is not trusted is refused.
    Optional(Vec<CertificateDer<'static>>),
    /// A client without a trusted one is refused.
    Required(Vec<CertificateDer<'static>>),
}

impl TlsAcceptor {
    /// An acceptor that presents `chain`, leaf first, and has the `tls-server-end-point` binding.
    ///
    /// It speaks TLS 1.2 and 1.3, on the process's crypto provider, or else on aws-lc-rs with the
    /// feature `aws-lc-rs`. The first call of a process may block for a tenth of a second, to seed
    /// the provider's random numbers before a client has to wait for that.
    ///
    /// ```no_run
    /// use amqp_sasl::tls::{CertificateLoader, ClientCertificates, TlsAcceptor};
    ///
    /// # fn f() -> Result<(), amqp_sasl::Error> {
    /// let (chain, key) = CertificateLoader::new().file("own.pem").file("own.key").chain_and_key()?;
    /// let tls = TlsAcceptor::with_certificate(chain, key, ClientCertificates::NotAsked)?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if the key does not match the first certificate, a CA's certificate
    /// cannot be used, or there is no provider.
    pub fn with_certificate(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        clients: ClientCertificates,
    ) -> Result<Self, Error> {
        let key = Zeroizing::new(key);
        let provider = provider()?;
        let own = certified_key("server certificate or key", chain.clone(), &key, &provider)?;
        let verifier = match clients {
            ClientCertificates::NotAsked => None,
            ClientCertificates::Optional(roots) => {
                Some(Roots::new(roots)?.client_verifier(false, provider.clone())?)
            }
            ClientCertificates::Required(roots) => {
                Some(Roots::new(roots)?.client_verifier(true, provider.clone())?)
            }
        };
        super::seed(&provider);
        let builder = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::invalid("crypto provider", error))?;
        let shared = builder.clone().with_no_client_auth().with_cert_resolver(own.clone());
        let acceptor = Self::configured_by(move |rejected| {
            let Some(verifier) = &verifier else { return shared.clone() };
            let verifier = Arc::new(verifier.reporting_to(rejected));
            let builder = builder.clone().with_client_cert_verifier(verifier);
            let mut config = builder.with_cert_resolver(own.clone());
            config.session_storage = shared.session_storage.clone();
            config
        });
        Ok(acceptor.end_point_certificate(chain[0].clone()))
    }
}
