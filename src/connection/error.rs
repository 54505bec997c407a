use std::{io, sync::Arc, time::Duration};

use super::{
    ErrorCondition,
    condition::{FORCED, INTERNAL_ERROR, RESOURCE_LIMIT_EXCEEDED},
};
use crate::{Error, codec::FrameError};

/// Why a connection ended, or why a call on it failed. Every endpoint gets a clone.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectionError {
    /// One side has closed the connection, with nothing amiss.
    #[error("the connection is closed")]
    Closed,
    /// The peer closed the connection with an error, which may be a redirect.
    #[error("the peer closed the connection with {0}")]
    Peer(Arc<ErrorCondition>),
    /// The peer broke a rule, and we closed the connection with this error.
    #[error("the peer broke the protocol, so we closed the connection with {0}")]
    Violation(Arc<ErrorCondition>),
    /// No frame came for this long, and we closed the connection.
    #[error("idle time-out: the peer sent nothing for {0:?}")]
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
}

impl ConnectionError {
    /// Whether a new connection may succeed later, with nothing changed on this side.
    ///
    /// True where [`Error::is_retryable`] is, after an idle time-out, and when the peer was forced
    /// to close, ran out of resources or had an internal error.
    pub fn is_retryable(&self) -> bool {
        match self {
            Self::Transport(error) => error.is_retryable(),
            Self::IdleTimeout(_) => true,
            Self::Peer(error) => {
                matches!(error.condition(), FORCED | INTERNAL_ERROR | RESOURCE_LIMIT_EXCEEDED)
            }
            _ => false,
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
            ConnectionError::Peer(_) => io::ErrorKind::ConnectionAborted,
            ConnectionError::Violation(_) => io::ErrorKind::InvalidData,
            ConnectionError::IdleTimeout(_) => io::ErrorKind::TimedOut,
            ConnectionError::Transport(error) => error.io_kind(),
            ConnectionError::Unsendable(_) => io::ErrorKind::InvalidInput,
            ConnectionError::NoFreeChannel => io::ErrorKind::QuotaExceeded,
        };
        Self::new(kind, error)
    }
}
