//! The certificate files that an address names.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::{trust::Trust, url::Files};
use crate::{Error, tls::CertificateLoader};

/// `trust`, with what the files hold. They are read for each visit, so a renewed one is noticed.
pub(super) async fn with_files(trust: &Trust, files: &Files) -> Result<Trust, Error> {
    if files.ca.is_none() && files.certificate.is_none() {
        return Ok(trust.clone());
    }
    let (trust, files) = (Trust { built: Arc::default(), ..trust.clone() }, files.clone());
    let loaded = spawn_blocking(move || load(trust, files)).await;
    loaded.map_err(|error| Error::invalid("TLS configuration", error))?
}

fn load(mut trust: Trust, files: Files) -> Result<Trust, Error> {
    let mut loader = CertificateLoader::new();
    if let Some(password) = files.password {
        loader = loader.password(password);
    }
    if let Some(ca) = files.ca {
        if trust.roots.is_some() {
            return Err(Error::invalid("URL", "it has `cacertfile`, and CAs are given apart too"));
        }
        trust.roots = Some(loader.clone().file(ca).roots()?);
    }
    if let Some(certificate) = files.certificate {
        if trust.identity.is_some() {
            let reason = "it has `certfile`, and a certificate is given apart too";
            return Err(Error::invalid("URL", reason));
        }
        loader = loader.file(certificate);
        if let Some(key) = files.key {
            loader = loader.file(key);
        }
        let (chain, key) = loader.chain_and_key()?;
        trust.identity = Some(Arc::new((chain, key.into())));
    }
    Ok(trust)
}
