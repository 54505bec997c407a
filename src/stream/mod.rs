use std::{
    fmt,
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::SystemTime,
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{Secret, mechanism::Identity, text::Escaped};

mod replay;

pub(crate) use replay::{Replay, delegate_write};

/// A transport on which a login has succeeded.
///
/// Reads first return any bytes that arrived after the last SASL frame. After that, every call goes
/// straight to `T`, with no buffering.
pub struct SaslStream<T> {
    io: Replay<T>,
    negotiated: Negotiated,
}

impl<T> SaslStream<T> {
    pub(crate) fn new(io: Replay<T>, negotiated: Negotiated) -> Self {
        Self { io, negotiated }
    }

    /// The result of the login, such as the mechanism and the client's identity.
    pub fn negotiated(&self) -> &Negotiated {
        &self.negotiated
    }

    /// The transport.
    pub fn get_ref(&self) -> &T {
        &self.io.io
    }

    /// The transport. Reading from it skips any bytes that this stream still holds.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.io.io
    }

    /// Returns the transport, and any bytes that were read from it but not yet from this stream.
    /// Process those bytes before you read from the transport.
    pub fn into_parts(self) -> (T, Bytes) {
        (self.io.io, Bytes::copy_from_slice(self.io.unread.as_bytes()))
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for SaslStream<T> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for SaslStream<T> {
    delegate_write!();
}

impl<T> fmt::Debug for SaslStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SaslStream")
            .field("negotiated", &self.negotiated)
            .field("unread", &self.io.unread.as_bytes().len())
            .finish_non_exhaustive()
    }
}

/// The result of a successful login.
#[derive(Clone)]
pub struct Negotiated {
    pub(crate) mechanism: Arc<str>,
    pub(crate) hostname: Option<Arc<str>>,
    pub(crate) identity: Option<Identity>,
    /// On an AMQP 0-9-1 server, the user name as the client sent it. The check may have put another
    /// name in `identity`.
    #[cfg_attr(not(feature = "amqp091"), expect(dead_code))]
    pub(crate) claimed_user: Option<Box<str>>,
    pub(crate) outcome_data: Option<Secret>,
    /// On a client, when the secret that logged in expires.
    pub(crate) expiry: Option<SystemTime>,
}

impl Negotiated {
    /// Returns the value for a connection that skips SASL.
    #[cfg(any(feature = "dial-lite", feature = "listen"))]
    pub(crate) fn skipped(identity: Option<Identity>) -> Self {
        Self {
            mechanism: "".into(),
            hostname: None,
            identity,
            claimed_user: None,
            outcome_data: None,
            expiry: None,
        }
    }

    /// The mechanism that was used. Empty if a dialer or listener was told to skip SASL.
    pub fn mechanism(&self) -> &str {
        &self.mechanism
    }

    /// The hostname in `sasl-init`. On a server it comes from the client, and is not verified.
    pub fn hostname(&self) -> Option<&str> {
        self.hostname.as_deref()
    }

    /// On a server, who logged in. On a client, `None`.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    /// On a client, the data that came with the outcome, such as Azure's `Welcome!`.
    pub fn outcome_data(&self) -> Option<&Secret> {
        self.outcome_data.as_ref()
    }

    /// When the login's credentials expire, if that is known. On a client, this is the expiry of
    /// the secret from its [source](crate::mechanism::SecretSource). On a server, it is the
    /// [identity's](Identity::expiry).
    pub fn expiry(&self) -> Option<SystemTime> {
        self.identity.as_ref().map_or(self.expiry, Identity::expiry)
    }
}

impl fmt::Debug for Negotiated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Negotiated")
            .field("mechanism", &self.mechanism)
            .field("hostname", &self.hostname().map(Escaped))
            .field("identity", &self.identity)
            .field("outcome_data", &self.outcome_data)
            .finish()
    }
}
