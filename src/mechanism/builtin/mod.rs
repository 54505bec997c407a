//! The built-in mechanisms, each with both of its roles.

// Helpers that several mechanisms share.
mod bearer;
mod gs2;
#[cfg(any(feature = "scram", feature = "gssapi"))]
mod workers;

mod amqplain;
mod anonymous;
#[cfg(feature = "legacy")]
mod cram_md5;
mod external;
#[cfg(feature = "gssapi")]
mod gssapi;
#[cfg(feature = "legacy")]
mod login;
mod mssbcbs;
mod oauthbearer;
#[cfg(feature = "scram")]
mod password_cache;
mod plain;
#[cfg(feature = "scram")]
mod scram;
#[cfg(feature = "scram")]
mod user_store;
mod xoauth2;

pub use amqplain::{AmqPlain, AmqPlainServer};
pub use anonymous::{Anonymous, AnonymousServer};
#[cfg(feature = "legacy")]
pub use cram_md5::{CramMd5, CramMd5Server};
pub use external::{External, ExternalServer};
#[cfg(feature = "gssapi")]
pub use gssapi::{Gssapi, GssapiServer};
#[cfg(feature = "legacy")]
pub use login::{Login, LoginServer};
pub use mssbcbs::{Mssbcbs, MssbcbsServer};
pub use oauthbearer::{OAuthBearer, OAuthBearerServer};
pub use plain::{Plain, PlainServer};
#[cfg(feature = "scram")]
pub use scram::{ParseVerifierError, Scram, ScramHash, ScramServer, ScramVerifier};
#[cfg(feature = "scram")]
pub use user_store::UserStore;
pub use xoauth2::{XOAuth2, XOAuth2Server};

/// Returns random bytes from the operating system.
#[cfg(any(feature = "scram", feature = "legacy"))]
fn random<const N: usize>() -> Result<[u8; N], super::MechanismError> {
    use super::{MechanismError, MechanismErrorKind};

    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|e| MechanismError::new(MechanismErrorKind::System, e))?;
    Ok(bytes)
}

/// Returns the random key in `slot`, and generates it on first use.
#[cfg(feature = "scram")]
fn random_key(
    slot: &std::sync::OnceLock<crate::Secret>,
) -> Result<&crate::Secret, super::MechanismError> {
    if let Some(key) = slot.get() {
        return Ok(key);
    }
    let key = zeroize::Zeroizing::new(random::<32>()?);
    Ok(slot.get_or_init(|| (&*key).into()))
}
