//! Loads certificates and keys from the common file formats.
//!
//! `loader` reads the inputs, and `pem` and `contents` parse them. `decrypt` applies the password,
//! and `chain` pairs a key with its certificates. `server` and `roots` build rustls configurations
//! from the result.

use std::sync::Arc;

use tokio_rustls::rustls::crypto::CryptoProvider;

use crate::Error;

mod chain;
mod contents;
#[cfg_attr(not(feature = "certificates"), path = "decrypt_disabled.rs")]
mod decrypt;
mod key;
mod loader;
mod pem;
mod revocation;
mod roots;
mod server;

pub use loader::CertificateLoader;
pub(super) use roots::ClientVerifier;
pub use server::ClientCertificates;
#[cfg(feature = "dial-lite")]
pub(crate) use {chain::certified_key, roots::Roots};

/// Returns the process's default crypto provider, or else aws-lc-rs. We choose it ourselves,
/// because rustls panics unless exactly one provider is compiled in.
pub(crate) fn provider() -> Result<Arc<CryptoProvider>, Error> {
    let provider = CryptoProvider::get_default().cloned();
    #[cfg(feature = "aws-lc-rs")]
    let provider = provider
        .or_else(|| Some(tokio_rustls::rustls::crypto::aws_lc_rs::default_provider().into()));
    provider.ok_or_else(|| {
        Error::invalid(
            "crypto provider",
            "there is none: switch on the feature `aws-lc-rs` of amqp-sasl, or first call \
             `rustls::crypto::ring::default_provider().install_default()`",
        )
    })
}

/// Seeds the provider's random generator by drawing one byte. With aws-lc, the first draw blocks
/// for tens of milliseconds while it gathers CPU jitter.
pub(crate) fn seed(provider: &CryptoProvider) {
    // Ignore a failure here. The handshake will fail in the same way, and report it.
    let _ = provider.secure_random.fill(&mut [0]);
}
