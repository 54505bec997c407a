//! Reports on TLS: the server's certificate, and whether our client certificate was used.

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use amqp_sasl::tls::rustls::{
    self, CommonState, SignatureAlgorithm, SignatureScheme,
    crypto::{CryptoProvider, KeyProvider, aws_lc_rs},
    pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer},
    sign::{Signer, SigningKey},
};
use amqp_sasl::{mechanism::Context, tls::AltName};
use serde_json::json;
use x509_cert::{Certificate, der::Decode};

use crate::report::{Report, escape};

/// Whether we have a client certificate.
static HAS_KEY: AtomicBool = AtomicBool::new(false);
/// `None` until the server asks for a client certificate. Then, whether our key supports one of the
/// server's signature schemes.
static SENT: Mutex<Option<bool>> = Mutex::new(None);

fn sent() -> MutexGuard<'static, Option<bool>> {
    SENT.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn forget_host() {
    *sent() = None;
}

/// Installs the crypto provider, and seeds its random generator now, so that the seeding time does
/// not show in a step.
pub fn prepare() {
    let provider = CryptoProvider { key_provider: &WatchedKeys, ..aws_lc_rs::default_provider() };
    let _ = provider.secure_random.fill(&mut [0]);
    let _ = provider.install_default();
}

pub fn show(report: &Report, tls: &CommonState) {
    let version = tls.protocol_version().and_then(|version| version.as_str());
    let cipher = tls.negotiated_cipher_suite().and_then(|suite| suite.suite().as_str());
    let der = tls.peer_certificates().and_then(<[_]>::first);
    let server = der.and_then(|der| Certificate::from_der(der).ok());
    let server = server.as_ref().map(Certificate::tbs_certificate);
    let facts = [
        ("version", json!(version.map(|name| name.replace('_', ".")))),
        ("cipher", json!(cipher)),
        ("names", json!(der.and_then(|der| names(der)))),
        ("expires", json!(server.map(|server| server.validity().not_after.to_string()))),
    ];
    report.step("tls", &facts);

    match (HAS_KEY.load(Relaxed), *sent()) {
        (true, None) => unused(report, "the server never asked for it"),
        (true, Some(false)) => unused(report, "the server takes no key of its kind"),
        _ => {}
    }
}

pub fn show_choice(report: &Report, mechanism: &str) {
    if *sent() == Some(true) && mechanism != "EXTERNAL" {
        report.note(format!(
            "the client certificate was sent, but went unused in the login, which is by \
             {mechanism} and not EXTERNAL"
        ));
    }
}

fn unused(report: &Report, why: &str) {
    report.note(format!("the client certificate went unused: {why}"));
}

fn names(certificate: &[u8]) -> Option<Vec<String>> {
    let names = Context::new().with_peer_certificate(certificate).subject_alt_names();
    let host = |name| match name {
        AltName::Dns(name) => Some(escape(&name)),
        AltName::Ip(address) => Some(address.to_string()),
        _ => None,
    };
    (!names.is_empty()).then(|| names.into_iter().filter_map(host).collect())
}

/// Wraps our private key, to notice when rustls uses it. rustls has no other way to tell us that a
/// server asked for a certificate.
#[derive(Debug)]
struct WatchedKeys;

impl KeyProvider for WatchedKeys {
    fn load_private_key(
        &self,
        der: PrivateKeyDer<'static>,
    ) -> Result<Arc<dyn SigningKey>, rustls::Error> {
        let key = aws_lc_rs::default_provider().key_provider.load_private_key(der)?;
        HAS_KEY.store(true, Relaxed);
        Ok(Arc::new(WatchedKey(key)))
    }
}

#[derive(Debug)]
struct WatchedKey(Arc<dyn SigningKey>);

impl SigningKey for WatchedKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let signer = self.0.choose_scheme(offered);
        *sent() = Some(signer.is_some());
        signer
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        self.0.public_key()
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        self.0.algorithm()
    }
}
