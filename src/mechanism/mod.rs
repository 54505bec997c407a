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
//! talks to the peer through an exchange. The same implementation works in AMQP 1.0 and 0-9-1.

use std::pin::Pin;

mod builtin;
mod callback;
mod client;
mod context;
mod error;
mod identity;
mod server;
mod source;
mod step;

pub use builtin::*;
pub(crate) use callback::Callback;
#[cfg(feature = "scram")]
pub(crate) use callback::ClientSecret;
pub use callback::Credentials;
pub use client::{ClientExchange, ClientMechanism, Properties, Reply};
pub(crate) use client::{EARLY_SUCCESS, UNEXPECTED_CHALLENGE};
pub use context::{ChannelBinding, Context};
pub(crate) use error::LikelyCause;
pub use error::{MechanismError, MechanismErrorKind};
pub use identity::Identity;
pub use server::{Accepted, ServerExchange, ServerMechanism};
pub(crate) use source::Lease;
pub use source::SecretSource;
#[cfg(feature = "dial-lite")]
pub(crate) use source::resend_delay;
pub(crate) use step::{Mailbox, MechanismStep, Running};

/// The future of a mechanism: `Box::pin(async move { .. })`.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;
