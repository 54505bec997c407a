//! SASL mechanisms for both roles, and the traits for adding your own.
//!
//! | mechanism | client | server | strength | feature |
//! |---|---|---|---|---|
//! | EXTERNAL | [`External`] | [`ExternalServer`] | 80 | |
//! | GSSAPI | `Gssapi` | `GssapiServer` | 70 | `gssapi` |
//! | SCRAM-SHA-1, -256, -512, with -PLUS | `Scram` | `ScramServer` | 60, 61, 62 | `scram` |
//! | SCRAM-SHA-1, -256, -512 | `Scram` | `ScramServer` | 50, 51, 52 | `scram` |
//! | CRAM-MD5 | `CramMd5` | `CramMd5Server` | 40 | `legacy` |
//! | OAUTHBEARER | [`OAuthBearer`] | [`OAuthBearerServer`] | 30 | |
//! | XOAUTH2 | [`XOAuth2`] | [`XOAuth2Server`] | 30 | |
//! | PLAIN | [`Plain`] | [`PlainServer`] | 20 | |
//! | AMQPLAIN | [`AmqPlain`] | [`AmqPlainServer`] | 20 | |
//! | LOGIN | `Login` | `LoginServer` | 10 | `legacy` |
//! | ANONYMOUS | [`Anonymous`] | [`AnonymousServer`] | 0 | |
//! | MSSBCBS | [`Mssbcbs`] | [`MssbcbsServer`] | 0 | |
//!
//! A mechanism implements [`ClientMechanism`] or [`ServerMechanism`] as one async function that
//! talks to the peer through an exchange. It serves AMQP 1.0 and 0-9-1 alike.

use std::pin::Pin;

// The traits, and what mechanisms share.
mod bearer;
mod callback;
mod client;
mod context;
mod error;
mod gs2;
mod identity;
mod server;
mod turn;
#[cfg(any(feature = "scram", feature = "gssapi"))]
mod workers;

// The mechanisms.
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
mod plain;
#[cfg(feature = "scram")]
mod scram;
#[cfg(feature = "scram")]
mod user_store;
mod xoauth2;

pub use amqplain::{AmqPlain, AmqPlainServer};
pub use anonymous::{Anonymous, AnonymousServer};
pub(crate) use callback::Callback;
pub use callback::Credentials;
pub use client::{ClientExchange, ClientMechanism, Properties, Reply};
pub(crate) use client::{EARLY_SUCCESS, UNEXPECTED_CHALLENGE};
pub use context::{ChannelBinding, Context};
#[cfg(feature = "legacy")]
pub use cram_md5::{CramMd5, CramMd5Server};
pub use error::{MechanismError, MechanismErrorKind};
pub use external::{External, ExternalServer};
#[cfg(feature = "gssapi")]
pub use gssapi::{Gssapi, GssapiServer};
pub use identity::Identity;
#[cfg(feature = "legacy")]
pub use login::{Login, LoginServer};
pub use mssbcbs::{Mssbcbs, MssbcbsServer};
pub use oauthbearer::{OAuthBearer, OAuthBearerServer};
pub use plain::{Plain, PlainServer};
#[cfg(feature = "scram")]
pub use scram::{ParseVerifierError, Scram, ScramHash, ScramServer, ScramVerifier};
pub use server::{Accepted, ServerExchange, ServerMechanism};
pub(crate) use turn::{Mailbox, Turn};
#[cfg(feature = "scram")]
pub use user_store::UserStore;
pub use xoauth2::{XOAuth2, XOAuth2Server};

/// The future of a mechanism: `Box::pin(async move { .. })`.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Bytes from the operating system's generator.
#[cfg(any(feature = "scram", feature = "legacy"))]
fn random<const N: usize>() -> Result<[u8; N], MechanismError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|e| MechanismError::new(MechanismErrorKind::System, e))?;
    Ok(bytes)
}
