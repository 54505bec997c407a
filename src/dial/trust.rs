//! The dialer's rustls configuration.

use std::sync::Arc;

use tokio::sync::OnceCell;
use tokio_rustls::rustls::{
    ClientConfig, RootCertStore,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer},
};

use crate::Error;

pub(super) type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

#[derive(Clone, Default)]
pub(super) struct Trust {
    /// The user's own, in place of the rest.
    pub(super) given: Option<Arc<ClientConfig>>,
    pub(super) roots: Option<Vec<CertificateDer<'static>>>,
    pub(super) identity: Option<Arc<Identity>>,
    /// Built once, since reading the platform's roots is slow. Reset it when the rest changes.
    pub(super) built: Arc<OnceCell<Arc<ClientConfig>>>,
}

fn invalid<E: ToString>(what: &'static str) -> impl Fn(E) -> Error {
    move |reason| Error::invalid(what, reason)
}

impl Trust {
    pub(super) async fn config(&self) -> Result<Arc<ClientConfig>, Error> {
        if let Some(config) = &self.given {
            return match self.roots.is_some() || self.identity.is_some() {
                true => Err(Error::invalid(
                    "TLS configuration",
                    "it cannot be combined with roots or a certificate",
                )),
                false => Ok(config.clone()),
            };
        }
        let build = || async {
            let this = self.clone();
            tokio::task::spawn_blocking(move || this.build())
                .await
                .map_err(invalid("TLS configuration"))?
        };
        self.built.get_or_try_init(build).await.cloned()
    }

    fn root_store(&self) -> Result<RootCertStore, Error> {
        let mut store = RootCertStore::empty();
        let why_empty = match &self.roots {
            Some(given) => {
                let added = given.iter().try_for_each(|root| store.add(root.clone()));
                added.map_err(invalid("CA certificate"))?;
                "none were given".into()
            }
            None => {
                let found = rustls_native_certs::load_native_certs();
                store.add_parsable_certificates(found.certs);
                let cause = found.errors.first().map(|error| format!(" ({error})"));
                format!("the platform has none{}: supply a CA", cause.unwrap_or_default())
            }
        };
        match store.is_empty() {
            true => Err(Error::invalid("CA certificates", why_empty)),
            false => Ok(store),
        }
    }

    fn build(&self) -> Result<Arc<ClientConfig>, Error> {
        let roots = self.root_store()?;
        // Named, because rustls panics when it has to choose between two providers.
        let provider = CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| aws_lc_rs::default_provider().into());
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(invalid("crypto provider"))?.with_root_certificates(roots);
        Ok(Arc::new(match self.identity.as_deref() {
            Some((chain, key)) => builder
                .with_client_auth_cert(chain.clone(), key.clone_key())
                .map_err(invalid("client certificate or key"))?,
            None => builder.with_no_client_auth(),
        }))
    }
}
