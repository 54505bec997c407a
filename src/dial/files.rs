//! The certificate files that an address names.

use std::sync::{Arc, Mutex, PoisonError};

use tokio_rustls::rustls::pki_types::CertificateDer;

use super::{
    trust::{Identity, Trust},
    url::Files,
};
use crate::{Error, file_reader::FileReader, tls::CertificateLoader};

/// One host's files. They are read for each attempt, so a renewed one is noticed.
#[derive(Default)]
pub(super) struct Loaded {
    reader: FileReader<Result<Contents, Error>>,
    /// It holds the sessions to resume, so it serves for as long as nothing changes.
    last: Mutex<Option<Trust>>,
}

#[derive(Default)]
struct Contents {
    roots: Option<Vec<CertificateDer<'static>>>,
    identity: Option<Arc<Identity>>,
}

impl Loaded {
    /// `trust`, with what the files hold.
    pub(super) async fn add_to(&self, trust: &Trust, files: &Files) -> Result<Trust, Error> {
        if files.ca.is_none() && files.certificate.is_none() {
            return Ok(trust.clone());
        }
        if files.ca.is_some() && trust.roots.is_some() {
            return Err(Error::invalid("URL", "it has `cacertfile`, and CAs are given apart too"));
        }
        if files.certificate.is_some() && trust.identity.is_some() {
            let reason = "it has `certfile`, and a certificate is given apart too";
            return Err(Error::invalid("URL", reason));
        }
        let files = files.clone();
        let read = self.reader.run(|| read(files)).await;
        let Contents { roots, identity } =
            read.map_err(|error| Error::invalid("TLS configuration", error))??;
        let new = Trust {
            roots: roots.or_else(|| trust.roots.clone()),
            identity: identity.or_else(|| trust.identity.clone()),
            built: Arc::default(),
            ..trust.clone()
        };
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        last.take_if(|last| !last.is_like(&new));
        Ok(last.get_or_insert(new).clone())
    }
}

fn read(files: Files) -> Result<Contents, Error> {
    let (mut loader, mut contents) = (CertificateLoader::new(), Contents::default());
    if let Some(password) = files.password {
        loader = loader.password(password);
    }
    if let Some(ca) = files.ca {
        contents.roots = Some(loader.clone().file(ca).server_roots()?);
    }
    if let Some(certificate) = files.certificate {
        loader = loader.file(certificate);
        if let Some(key) = files.key {
            loader = loader.file(key);
        }
        let (chain, key) = loader.chain_and_key()?;
        contents.identity = Some(Arc::new((chain, key.into())));
    }
    Ok(contents)
}
