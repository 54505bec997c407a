//! Certificates and keys, in the forms in which people get them.
//!
//! `loader` reads sources, `pem` and `contents` tell what is in them, `decrypt` applies the
//! password, and `chain` pairs a key with its certificates. `server` and `roots` make rustls
//! configurations of the result.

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

/// The process's provider, or else aws-lc-rs. Left to itself, rustls panics unless exactly one is
/// compiled in.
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

/// Draws a first random number. aws-lc gathers CPU jitter for that, which blocks for long.
pub(crate) fn seed(provider: &CryptoProvider) {
    // If this fails, so will the handshake, which has a caller to tell.
    let _ = provider.secure_random.fill(&mut [0]);
}
