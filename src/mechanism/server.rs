use std::{fmt, sync::Arc};

use super::{BoxFuture, Context, Credentials, Identity, Mailbox, MechanismError};
use crate::Secret;

/// The server's side of a SASL mechanism.
///
/// One value serves many logins at once. Keep the state of a single login in the future that
/// [`authenticate`](Self::authenticate) returns. `examples/custom_mechanism.rs` implements both
/// sides of a mechanism.
pub trait ServerMechanism: Send + Sync + 'static {
    /// The registered name, such as `PLAIN`. It must not change.
    fn name(&self) -> &str;

    /// Whether to offer the mechanism on this connection. The hostname is not known yet.
    fn is_available(&self, _context: &Context) -> bool {
        true
    }

    /// Whether an eavesdropper learns the password or token, or can cheaply guess it. With
    /// `Listener::allow_cleartext(false)`, such mechanisms are offered only over TLS. The default
    /// is `true`, which is the cautious answer.
    fn is_cleartext(&self) -> bool {
        true
    }

    /// Returns the user name in the client's first `message`. A listener includes the name when it
    /// reports a failure, even if the mechanism never ran. The default returns `None`.
    fn claimed_user(&self, _message: &[u8], _context: &Context) -> Option<String> {
        None
    }

    /// Runs one login. The future may be dropped at any await.
    ///
    /// The future is not polled while it waits for the client's response, so a time-out inside it
    /// cannot end that wait. The acceptor's time-out does.
    fn authenticate<'a>(
        &'a self,
        client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>>;

    /// Checks a new password or token from a client that logged in by this mechanism. The user name
    /// is the one that the client [claimed](Self::claimed_user) at the login. The default refuses
    /// every renewal.
    fn renew(&self, _credentials: Credentials) -> BoxFuture<'_, Result<Identity, MechanismError>> {
        Box::pin(async { Err(MechanismError::unusable("this mechanism takes no new secret")) })
    }
}

macro_rules! forward {
    ($($pointer:ident),*) => {$(
        impl<M: ServerMechanism + ?Sized> ServerMechanism for $pointer<M> {
            fn name(&self) -> &str {
                (**self).name()
            }

            fn is_available(&self, context: &Context) -> bool {
                (**self).is_available(context)
            }

            fn is_cleartext(&self) -> bool {
                (**self).is_cleartext()
            }

            fn claimed_user(&self, message: &[u8], context: &Context) -> Option<String> {
                (**self).claimed_user(message, context)
            }

            fn authenticate<'a>(
                &'a self,
                client: ServerExchange<'a>,
            ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
                (**self).authenticate(client)
            }

            fn renew(&self, credentials: Credentials) -> BoxFuture<'_, Result<Identity, MechanismError>> {
                (**self).renew(credentials)
            }
        }
    )*};
}

forward!(Arc, Box);

/// The result of a successful login on a server. Make one from an [`Identity`].
#[derive(Debug)]
pub struct Accepted {
    pub(crate) identity: Identity,
    pub(crate) data: Option<Secret>,
}

impl Accepted {
    /// Who the client is. A mechanism that wraps another can still refuse it.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Replaces the identity, for example to map a Kerberos principal to a local user. The client's
    /// authzid is kept, and the acceptor's policy must still allow it. The earlier of the two
    /// expiries applies.
    #[must_use]
    pub fn with_identity(mut self, identity: Identity) -> Self {
        self.identity = identity.inheriting_from(&self.identity);
        self
    }

    /// Adds a last message for the client, sent only if the login is allowed.
    #[must_use]
    pub fn with_data(mut self, data: impl Into<Secret>) -> Self {
        self.data = Some(data.into());
        self
    }
}

impl From<Identity> for Accepted {
    fn from(identity: Identity) -> Self {
        Self { identity, data: None }
    }
}

/// Lets a server mechanism exchange messages with the client.
pub struct ServerExchange<'a> {
    pub(crate) mailbox: &'a Mailbox,
    pub(crate) context: &'a Context,
    pub(crate) offer: &'a [&'a str],
    pub(crate) initial_response: Option<Secret>,
}

impl<'a> ServerExchange<'a> {
    /// What is known about the connection.
    pub fn context(&self) -> &'a Context {
        self.context
    }

    /// Whether `mechanism` was offered on this connection.
    pub fn is_offered(&self, mechanism: &str) -> bool {
        self.offer.contains(&mechanism)
    }

    /// Takes the initial response, if the client sent one. In AMQP 0-9-1 there always is one, which
    /// may be empty.
    pub fn take_initial_response(&mut self) -> Option<Secret> {
        self.initial_response.take()
    }

    /// Takes the initial response, and asks for it with an empty challenge if there is none.
    pub async fn first_message(&mut self) -> Result<Secret, MechanismError> {
        match self.take_initial_response() {
            Some(response) => Ok(response),
            None => self.challenge(b"").await,
        }
    }

    /// Sends a challenge and returns the client's response.
    pub async fn challenge(&mut self, message: &[u8]) -> Result<Secret, MechanismError> {
        self.mailbox.exchange(Some(&[message])).await?.into_challenge()
    }
}

impl fmt::Debug for ServerExchange<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerExchange").field("context", self.context).finish_non_exhaustive()
    }
}
