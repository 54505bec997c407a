//! Classifies an error: whether to retry, and which `io::ErrorKind` it has.

use std::io;

use super::{Error, tls};
use crate::mechanism::MechanismErrorKind;

impl Error {
    /// Whether the same login may succeed later, with nothing changed on this side.
    ///
    /// The rule is the same in both protocols. The result is true after a time-out, a hang-up or a
    /// network error, and if the peer reports a transient fault of its own. It is false if a
    /// credential or certificate was refused, since retries may lock the account. It is also false
    /// if the two sides' settings do not match.
    pub fn is_retryable(&self) -> bool {
        use io::ErrorKind::{InvalidData, InvalidInput, PermissionDenied, Unsupported};

        match self {
            Self::Refused(refusal) => refusal.is_retryable(),
            Self::Mechanism { cause, .. } | Self::NoSecret { cause } => {
                matches!(cause.kind(), MechanismErrorKind::System | MechanismErrorKind::Transient)
            }
            Self::HungUp { .. }
            | Self::Timeout { .. }
            | Self::Crowded { .. }
            | Self::ListenerClosed
            | Self::Panicked => true,
            Self::EveryHostFailed { failures } => failures.iter().any(|host| host.retryable),
            Self::Tls { cause, .. } => tls::is_transient(cause),
            // TLS libraries report alerts and bad certificates as invalid data.
            Self::Io { cause, .. } => {
                !matches!(cause.kind(), InvalidData | InvalidInput | PermissionDenied | Unsupported)
            }
            _ => false,
        }
    }

    pub(crate) fn io_kind(&self) -> io::ErrorKind {
        use io::ErrorKind as Kind;

        match self {
            Self::Refused(refusal) if refusal.is_retryable() => Kind::ConnectionRefused,
            Self::Refused(_) | Self::CleartextForbidden { .. } | Self::NotAllowed { .. } => {
                Kind::PermissionDenied
            }
            Self::Mechanism { cause, .. } => match cause.kind() {
                MechanismErrorKind::Refused | MechanismErrorKind::Unverified => {
                    Kind::PermissionDenied
                }
                MechanismErrorKind::Malformed => Kind::InvalidData,
                MechanismErrorKind::Unusable => Kind::InvalidInput,
                _ => Kind::Other,
            },
            Self::NoCommonMechanism { .. } | Self::NotOffered { .. } | Self::NoMechanism => {
                Kind::Unsupported
            }
            Self::NotPipelinable { .. } | Self::Unsendable(_) | Self::Invalid { .. } => {
                Kind::InvalidInput
            }
            Self::HungUp { .. } => Kind::UnexpectedEof,
            Self::Timeout { .. } => Kind::TimedOut,
            Self::Io { cause, .. } => cause.kind(),
            Self::EveryHostFailed { .. } => Kind::NotConnected,
            Self::Crowded { .. } | Self::ListenerClosed => Kind::ConnectionAborted,
            Self::Panicked | Self::NoSecret { .. } => Kind::Other,
            _ => Kind::InvalidData,
        }
    }
}

/// Picks a fitting [`io::ErrorKind`]. [`io::Error::downcast`] gives the original back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(error.io_kind(), error)
    }
}
