//! Builds a `TlsAcceptor` from a certificate and its key.

use std::sync::Arc;

use tokio_rustls::rustls::{
    ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer},
    server::{NoClientAuth, ResolvesServerCert, danger::ClientCertVerifier},
};
use zeroize::Zeroizing;

use super::{chain::certified_key, provider, roots::Roots};
use crate::{
    Error,
    tls::{TlsAcceptor, acceptor::Rejected},
};

/// Whether a server asks its clients for a certificate, and which CAs it trusts for them.
///
/// A client's certificate must be issued by one of the given certificates, or be one of them. So
/// whoever holds the key of a given certificate can issue client certificates in any name.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum ClientCertificates {
    /// Clients are not asked.
    #[default]
    NotAsked,
    /// A client may connect without a certificate, for example to log in by password. A client with
    /// an untrusted certificate is refused.
    Optional(Vec<CertificateDer<'static>>),
    /// A client without a trusted certificate is refused.
    Required(Vec<CertificateDer<'static>>),
}

impl TlsAcceptor {
    /// An acceptor that presents `chain`, leaf first, and has the `tls-server-end-point` binding.
    ///
    /// The acceptor speaks TLS 1.2 and 1.3. It uses the process's crypto provider, or else
    /// aws-lc-rs if that feature is on. The first call in a process may block for a tenth of a
    /// second, while it seeds the provider's random generator.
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
        let acceptor = Self::new(config(provider, own, Arc::new(NoClientAuth))?.into());
        Ok(Self { verifier, ..acceptor.end_point_certificate(chain[0].clone()) })
    }

    /// Refuses the client certificates that these lists revoke. The lists replace any earlier ones,
    /// and no earlier TLS session is resumed.
    ///
    /// Each CA in a client's chain then needs a list, or the client is refused. If a CA has several
    /// lists, the newest is used. A list is still used after the date of its next update.
    ///
    /// ```no_run
    /// # use amqp_sasl::tls::{CertificateLoader, TlsAcceptor};
    /// # fn f(tls: TlsAcceptor) -> Result<(), amqp_sasl::Error> {
    /// let tls = tls.revocation_lists(CertificateLoader::new().file("ca.crl").revocation_lists()?)?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if `lists` is empty or has an unusable list. It is also an error if this
    /// acceptor is not from [`with_certificate`](Self::with_certificate), or does not ask clients
    /// for a certificate.
    pub fn revocation_lists(
        self,
        lists: impl IntoIterator<Item = CertificateRevocationListDer<'static>>,
    ) -> Result<Self, Error> {
        let Some(old) = &self.verifier else {
            let reason = "they need an acceptor from `with_certificate` that asks for certificates";
            return Err(Error::invalid("revocation lists", reason));
        };
        let provider = self.config.crypto_provider();
        let roots = old.roots.clone().with_revocation_lists(lists.into_iter().collect())?;
        let verifier = Some(roots.client_verifier(old.client_auth_mandatory(), provider.clone())?);
        // A new configuration has an empty session store, so no earlier session can be resumed.
        let config =
            config(provider.clone(), self.config.cert_resolver.clone(), Arc::new(NoClientAuth))?;
        Ok(Self { config: config.into(), verifier, ..self })
    }

    /// Returns the configuration for one handshake, whose verifier reports to `rejected`.
    pub(in crate::tls) fn configure(&self, rejected: &Rejected) -> Result<ServerConfig, Error> {
        let Some(verifier) = &self.verifier else { return Ok(ServerConfig::clone(&self.config)) };
        let verifier = Arc::new(verifier.reporting_to(rejected.clone()));
        let (provider, own) = (self.config.crypto_provider(), &self.config.cert_resolver);
        let mut config = config(provider.clone(), own.clone(), verifier)?;
        config.session_storage = self.config.session_storage.clone();
        Ok(config)
    }
}

fn config(
    provider: Arc<CryptoProvider>,
    own: Arc<dyn ResolvesServerCert>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Result<ServerConfig, Error> {
    let builder = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::invalid("crypto provider", error))?;
    Ok(builder.with_client_cert_verifier(verifier).with_cert_resolver(own))
}
