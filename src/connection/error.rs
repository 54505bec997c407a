use std::{io, sync::Arc, time::Duration};

use super::{ErrorCondition, Redirect};
use crate::{Error, codec::FrameError, error::hint::HintSuffix};

/// Why a connection ended, or why a call on it failed. Every endpoint gets a clone.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectionError {
    /// One side has closed the connection, without an error.
    #[error("the connection is closed")]
    Closed,
    /// The peer closed the connection with an error, which may be a redirect.
    #[error("the peer closed the connection with {}{}", .0, HintSuffix(.0.hint()))]
    Peer(Arc<ErrorCondition>),
    /// The peer broke a rule, and we closed the connection with this error.
    #[error("the peer broke the protocol, so we closed the connection with {0}")]
    Violation(Arc<ErrorCondition>),
    /// The peer was silent for this long, and we closed the connection. If a full queue had paused
    /// our reading, the peer did not read any of our bytes either.
    #[error("idle time-out: the peer sent nothing for {0:?}, or nothing moved in either direction")]
    IdleTimeout(Duration),
    /// An I/O error, a hang-up, a wrong header, a time-out, or a pipelined login that failed.
    #[error(transparent)]
    Transport(Arc<Error>),
    /// Our frame is malformed, out of turn or too large. It was not sent; the connection goes on.
    #[error("cannot send our frame: {0}")]
    Unsendable(FrameError),
    /// Every channel that both sides allow is in use. The connection goes on.
    #[error("no free channel: all up to channel-max are in use")]
    NoFreeChannel,
    /// Some frames from the peer were dropped during the close. Either your code did not read them
    /// in time, or we closed with an error, after which the standard discards incoming frames.
    #[error("frames from the peer were dropped while the connection was closing")]
    FramesDropped,
    /// The time given to [`expire_at`](super::ConnectionOptions::expire_at) came, and we closed the
    /// connection.
    #[error("the credentials have expired")]
    Expired,
    /// The proxy stopped a [`relay_until`](super::relay_until), and closed both connections with its
    /// own reason. Every frame that the relay had taken was passed on.
    #[error("the proxy has stopped the relay")]
    RelayStopped,
}

impl ConnectionError {
    /// Whether a new connection may succeed later, with nothing changed on this side.
    ///
    /// This is true if [`Error::is_retryable`] is, and after an idle time-out. It is also true if
    /// the peer closed with one of these reasons: it was forced to, had an internal error, was
    /// busy, lacked a resource or found it locked, or still has a connection with our container id.
    pub fn is_retryable(&self) -> bool {
        match self {
            Self::Transport(error) => error.is_retryable(),
            Self::IdleTimeout(_) => true,
            Self::Peer(error) => error.is_transient(),
            _ => false,
        }
    }

    /// Where the peer sent us, if it closed with a redirect.
    pub fn redirect(&self) -> Option<Redirect<'_>> {
        match self {
            Self::Peer(error) => error.redirect(),
            _ => None,
        }
    }
}

impl From<Error> for ConnectionError {
    fn from(error: Error) -> Self {
        Self::Transport(error.into())
    }
}

/// Picks a fitting [`io::ErrorKind`]. [`io::Error::downcast`] gives the original back.
impl From<ConnectionError> for io::Error {
    fn from(error: ConnectionError) -> Self {
        let kind = match &error {
            ConnectionError::Closed => io::ErrorKind::NotConnected,
            ConnectionError::Peer(_)
            | ConnectionError::FramesDropped
            | ConnectionError::RelayStopped => io::ErrorKind::ConnectionAborted,
            ConnectionError::Violation(_) => io::ErrorKind::InvalidData,
            ConnectionError::IdleTimeout(_) => io::ErrorKind::TimedOut,
            ConnectionError::Transport(error) => error.io_kind(),
            ConnectionError::Unsendable(_) => io::ErrorKind::InvalidInput,
            ConnectionError::Expired => io::ErrorKind::PermissionDenied,
            ConnectionError::NoFreeChannel => io::ErrorKind::QuotaExceeded,
        };
        Self::new(kind, error)
    }
}
