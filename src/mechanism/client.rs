use std::{fmt, sync::Arc};

use super::{BoxFuture, Context, Lease, Mailbox, MechanismError, SecretSource};
use crate::{Secret, codec::SaslMechanisms};

/// The client's side of a SASL mechanism.
///
/// One value serves many logins at once. Keep the state of a single login in the future that
/// [`authenticate`](Self::authenticate) returns.
///
/// ```
/// use amqp_sasl::{Secret, mechanism::*};
///
/// struct Pin(Secret);
///
/// impl ClientMechanism for Pin {
///     fn name(&self) -> &str {
///         "X-PIN"
///     }
///
///     fn authenticate<'a>(
///         &'a self,
///         mut server: ClientExchange<'a>,
///     ) -> BoxFuture<'a, Result<(), MechanismError>> {
///         Box::pin(async move {
///             let pin = self.0.as_bytes();
///             server.send(pin).await.map_err(|e| e.redact(pin))?.into_success()?;
///             Ok(())
///         })
///     }
/// }
/// ```
pub trait ClientMechanism: Send + Sync + 'static {
    /// The registered name, such as `PLAIN`. It must not change.
    fn name(&self) -> &str;

    /// The mechanism's strength, and whether it reveals its secret. The result must not change.
    fn properties(&self) -> Properties {
        Properties::default()
    }

    /// Returns an error if the mechanism cannot run on this connection. The connector then skips
    /// the mechanism, and reports the error only if no other mechanism is usable.
    fn check(&self, _context: &Context) -> Result<(), MechanismError> {
        Ok(())
    }

    /// The secret source that [made](SecretSource::mechanism) this mechanism. A dialer uses it to
    /// retry and to renew. Implement this only in a mechanism that wraps another, and forward the
    /// call.
    fn secret_source(&self) -> Option<&SecretSource> {
        None
    }

    /// Runs one login.
    ///
    /// The login succeeds only if the server reports success and this future then returns `Ok`. The
    /// future may be dropped at any await.
    ///
    /// The future is not polled while it waits for the server's reply, so a time-out inside it
    /// cannot end that wait. The connector's time-out does.
    fn authenticate<'a>(
        &'a self,
        server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>>;
}

macro_rules! forward {
    ($($pointer:ident),*) => {$(
        impl<M: ClientMechanism + ?Sized> ClientMechanism for $pointer<M> {
            fn name(&self) -> &str {
                (**self).name()
            }

            fn properties(&self) -> Properties {
                (**self).properties()
            }

            fn check(&self, context: &Context) -> Result<(), MechanismError> {
                (**self).check(context)
            }

            fn secret_source(&self) -> Option<&SecretSource> {
                (**self).secret_source()
            }

            fn authenticate<'a>(
                &'a self,
                server: ClientExchange<'a>,
            ) -> BoxFuture<'a, Result<(), MechanismError>> {
                (**self).authenticate(server)
            }
        }
    )*};
}

forward!(Arc, Box);

/// What a connector needs to know to choose a mechanism.
///
/// The default is cautious: the mechanism is as strong as PLAIN, reveals its secret, may need
/// several rounds, and is not renewed by `update-secret`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Properties {
    strength: u8,
    cleartext: bool,
    single_message: bool,
    renewable: bool,
}

impl Properties {
    /// Sets the strength. A connector uses the strongest mechanism that the server offers. The
    /// [module docs](super) list the strengths of the built-in mechanisms.
    #[must_use]
    pub const fn with_strength(mut self, strength: u8) -> Self {
        self.strength = strength;
        self
    }

    /// Sets whether an eavesdropper learns the password or token.
    #[must_use]
    pub const fn with_cleartext(mut self, cleartext: bool) -> Self {
        self.cleartext = cleartext;
        self
    }

    /// Sets whether a successful login takes only one message from the client, and does not
    /// authenticate the server. Only then may the next layer's bytes be sent before the outcome.
    #[must_use]
    pub const fn with_single_message(mut self, single_message: bool) -> Self {
        self.single_message = single_message;
        self
    }

    /// Sets whether the next secret from a [`SecretSource`] may be sent by AMQP 0-9-1's
    /// `update-secret`. That frame reveals the secret to the broker, so allow it only if the login
    /// reveals the secret too.
    #[must_use]
    pub const fn with_renewable(mut self, renewable: bool) -> Self {
        self.renewable = renewable;
        self
    }

    /// The strength.
    pub const fn strength(self) -> u8 {
        self.strength
    }

    /// Whether an eavesdropper learns the password or token.
    pub const fn is_cleartext(self) -> bool {
        self.cleartext
    }

    /// Whether the next layer's bytes may be sent before the outcome.
    pub const fn is_single_message(self) -> bool {
        self.single_message
    }

    /// Whether the next secret may be sent by `update-secret`.
    pub const fn is_renewable(self) -> bool {
        self.renewable
    }
}

impl Default for Properties {
    fn default() -> Self {
        Self { strength: 20, cleartext: true, single_message: false, renewable: false }
    }
}

/// Lets a client mechanism exchange messages with the server.
///
/// Sending fails if the server refuses the login or the handshake breaks. Return that error with
/// `?`, and the connector reports the full cause. If the message held a password, call
/// [`redact`](MechanismError::redact) on the error first.
pub struct ClientExchange<'a> {
    pub(crate) mailbox: &'a Mailbox,
    pub(crate) context: &'a Context,
    pub(crate) offer: Option<&'a SaslMechanisms>,
    /// The secret that a dialer has fetched for this login.
    pub(crate) lease: Option<&'a Lease>,
    /// Whether SCRAM should tell the server that we support channel binding. That is so if the
    /// connector has a usable -PLUS mechanism, and no usable cleartext mechanism.
    #[cfg_attr(not(feature = "scram"), expect(dead_code))]
    pub(crate) would_bind: bool,
}

impl<'a> ClientExchange<'a> {
    /// What is known about the connection.
    pub fn context(&self) -> &'a Context {
        self.context
    }

    /// Whether the server offered `mechanism`; `None` when pipelining, before the offer is known.
    pub fn is_offered(&self, mechanism: &str) -> Option<bool> {
        self.offer.map(|offer| offer.contains(mechanism))
    }

    /// Sends the initial response, or the response to the last challenge.
    pub async fn send(&mut self, message: &[u8]) -> Result<Reply, MechanismError> {
        self.send_parts(&[message]).await
    }

    /// Starts with no initial response, for mechanisms in which the server speaks first. After a
    /// challenge it sends an empty response.
    pub async fn send_nothing(&mut self) -> Result<Reply, MechanismError> {
        self.mailbox.exchange(None).await
    }

    /// Sends the concatenation of `parts`, without leaving a copy that is not zeroized.
    pub(crate) fn send_parts(
        &mut self,
        parts: &[&[u8]],
    ) -> impl Future<Output = Result<Reply, MechanismError>> + Send {
        self.mailbox.exchange(Some(parts))
    }

    /// Sends a message that holds no secret, and expects success. Some servers treat an empty
    /// message as missing, and ask for it with an empty challenge. The message is then sent again.
    pub(crate) async fn send_non_secret(&mut self, message: &[u8]) -> Result<(), MechanismError> {
        let reply = match self.send(message).await? {
            Reply::Challenge(challenge) if challenge.is_empty() => self.send(message).await?,
            reply => reply,
        };
        reply.into_success().map(drop)
    }
}

impl fmt::Debug for ClientExchange<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientExchange").field("context", self.context).finish_non_exhaustive()
    }
}

/// A server's answer that is not a refusal.
#[derive(Debug)]
pub enum Reply {
    /// The server wants another message.
    Challenge(Secret),
    /// The server accepts the client, and may include a last message.
    Success(Option<Secret>),
}

impl Reply {
    /// Returns the challenge, or an error if the server has already reported success.
    pub fn into_challenge(self) -> Result<Secret, MechanismError> {
        match self {
            Self::Challenge(challenge) => Ok(challenge),
            Self::Success(_) => Err(EARLY_SUCCESS),
        }
    }

    /// Returns the data that came with success, or an error if the server sent a challenge.
    pub fn into_success(self) -> Result<Option<Secret>, MechanismError> {
        match self {
            Self::Success(data) => Ok(data),
            Self::Challenge(_) => Err(UNEXPECTED_CHALLENGE),
        }
    }
}

pub(crate) const EARLY_SUCCESS: MechanismError = MechanismError::malformed(
    "unexpected success outcome: the server sent it before the exchange was complete",
);
pub(crate) const UNEXPECTED_CHALLENGE: MechanismError =
    MechanismError::malformed("unexpected challenge: the mechanism has no more rounds");
