//! Certificate files, which are read for each attempt so that a renewed file is noticed.

use std::{path::Path, sync::Arc};

use tokio_rustls::rustls::pki_types::CertificateDer;

use super::{
    settings::Settings,
    tls_settings::{ClientCert, TlsSettings},
    url::Files,
};
use crate::{Error, Secret, file_reader::FileReader, sync::Mutex, tls::CertificateLoader};

/// Reads the certificate files for one host, and keeps the TLS settings that were last built from
/// them.
#[derive(Default)]
pub(super) struct TlsFileCache {
    reader: FileReader<Result<Contents, Error>>,
    /// These settings are reused while the files stay the same, because they hold the TLS sessions
    /// to resume.
    last: Mutex<Option<TlsSettings>>,
}

struct Contents {
    roots: Option<Vec<CertificateDer<'static>>>,
    client_cert: Option<Arc<ClientCert>>,
}

impl TlsFileCache {
    /// Reads the dialer's certificate files and the address's `files`, and returns the dialer's TLS
    /// settings with their contents added.
    pub(super) async fn load(
        &self,
        settings: &Settings,
        files: &Files,
    ) -> Result<TlsSettings, Error> {
        let Settings { tls, roots_loader, certificate_loader, .. } = settings;
        if files.ca.is_some() && (tls.roots.is_some() || roots_loader.is_some()) {
            return Err(Error::invalid("URL", "it has `cacertfile`, and CAs are given apart too"));
        }
        if files.certificate.is_some()
            && (tls.client_cert.is_some() || certificate_loader.is_some())
        {
            let reason = "it has `certfile`, and a certificate is given apart too";
            return Err(Error::invalid("URL", reason));
        }
        let roots = files.roots_loader().or_else(|| roots_loader.clone());
        let certificate = files.certificate_loader().or_else(|| certificate_loader.clone());
        if roots.is_none() && certificate.is_none() {
            return Ok(tls.clone());
        }
        let read = self.reader.run(|| read(roots, certificate)).await;
        let Contents { roots, client_cert } =
            read.map_err(|error| Error::invalid("TLS configuration", error))??;
        let new = TlsSettings {
            roots: roots.or_else(|| tls.roots.clone()),
            client_cert: client_cert.or_else(|| tls.client_cert.clone()),
            built: Arc::default(),
            ..tls.clone()
        };
        let mut last = self.last.lock();
        last.take_if(|last| !last.has_same_inputs(&new));
        Ok(last.get_or_insert(new).clone())
    }
}

fn read(
    roots: Option<CertificateLoader>,
    certificate: Option<CertificateLoader>,
) -> Result<Contents, Error> {
    let roots = roots.map(|loader| loader.server_roots()).transpose()?;
    let client_cert = certificate.map(|loader| loader.chain_and_key()).transpose()?;
    Ok(Contents {
        roots,
        client_cert: client_cert.map(|(chain, key)| Arc::new((chain, key.into()))),
    })
}

impl Files {
    fn roots_loader(&self) -> Option<CertificateLoader> {
        Some(loader(self.ca.as_ref()?, &self.ca_password))
    }

    fn certificate_loader(&self) -> Option<CertificateLoader> {
        let loader = loader(self.certificate.as_ref()?, &self.key_password);
        Some(self.key.iter().fold(loader, CertificateLoader::file))
    }
}

fn loader(file: &Path, password: &Option<Secret>) -> CertificateLoader {
    let loader = CertificateLoader::new().file(file);
    password.iter().cloned().fold(loader, CertificateLoader::password)
}
