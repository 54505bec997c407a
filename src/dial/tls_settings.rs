//! Builds the dialer's rustls configuration. The slow parts run on Tokio's blocking pool.

use std::sync::Arc;

use tokio::{sync::OnceCell, task::spawn_blocking};
use tokio_rustls::rustls::{
    ClientConfig,
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer},
};
use zeroize::Zeroizing;

use crate::{
    Error,
    sync::Mutex,
    tls::certificates::{Roots, certified_key, provider, seed},
};

pub(super) type ClientCert = (Vec<CertificateDer<'static>>, Zeroizing<PrivateKeyDer<'static>>);

#[derive(Clone, Default)]
pub(super) struct TlsSettings {
    /// The configuration from `Dialer::tls_config`. If it is set, the other fields must be unset.
    pub(super) user_config: Option<Arc<ClientConfig>>,
    pub(super) roots: Option<Vec<CertificateDer<'static>>>,
    pub(super) revocation_lists: Option<Vec<CertificateRevocationListDer<'static>>>,
    pub(super) client_cert: Option<Arc<ClientCert>>,
    /// The configuration is built once, because it holds the TLS sessions to resume. Reset this
    /// field when another field changes.
    pub(super) built: Arc<OnceCell<Arc<ClientConfig>>>,
}

impl TlsSettings {
    pub(super) async fn config(&self) -> Result<Arc<ClientConfig>, Error> {
        static SEEDED: OnceCell<()> = OnceCell::const_new();

        let Some(config) = &self.user_config else {
            let build = || {
                let this = self.clone();
                off_executor(move || this.build())
            };
            return self.built.get_or_try_init(build).await.cloned();
        };
        if self.roots.is_some() || self.client_cert.is_some() || self.revocation_lists.is_some() {
            let reason =
                "it cannot be combined with roots or a certificate, or with revocation lists";
            return Err(Error::invalid("TLS configuration", reason));
        }
        let seed = || {
            let provider = config.crypto_provider().clone();
            off_executor(move || {
                seed(&provider);
                Ok(())
            })
        };
        SEEDED.get_or_try_init(seed).await?;
        Ok(config.clone())
    }

    pub(super) fn has_same_inputs(&self, other: &Self) -> bool {
        self.user_config.is_some() == other.user_config.is_some()
            && self.roots == other.roots
            && self.revocation_lists == other.revocation_lists
            && self.client_cert == other.client_cert
    }

    fn build(&self) -> Result<Arc<ClientConfig>, Error> {
        let provider = provider()?;
        let mut roots = self.roots.clone().map_or_else(platform_roots, Roots::new)?;
        if let Some(lists) = &self.revocation_lists {
            roots = roots.with_revocation_lists(lists.clone())?;
        }
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::invalid("crypto provider", error))?
            .dangerous()
            .with_custom_certificate_verifier(roots.server_verifier(provider.clone())?);
        let config = match self.client_cert.as_deref() {
            Some((chain, key)) => {
                let resolver =
                    certified_key("client certificate or key", chain.clone(), key, &provider)?;
                builder.with_client_cert_resolver(resolver)
            }
            None => builder.with_no_client_auth(),
        };
        seed(&provider);
        Ok(config.into())
    }
}

async fn off_executor<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work).await.map_err(|error| Error::invalid("TLS configuration", error))?
}

/// Returns the platform's CAs, which are read once per process. A failure is not cached, because
/// the CA store may be installed later.
fn platform_roots() -> Result<Roots, Error> {
    static ROOTS: Mutex<Option<Roots>> = Mutex::new(None);

    let mut kept = ROOTS.lock();
    if let Some(roots) = &*kept {
        return Ok(roots.clone());
    }
    let found = rustls_native_certs::load_native_certs();
    let Some(roots) = Roots::lenient(found.certs) else {
        let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
        let reason = format!("the platform has none{cause}: supply a CA");
        return Err(Error::invalid("CA certificates", reason));
    };
    Ok(kept.insert(roots).clone())
}
