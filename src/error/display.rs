//! `Display`, `Debug` and `source` for `Error`.

use std::{error::Error as StdError, fmt};

use super::{
    Error,
    hint::{HintSuffix, WrongHeader},
    hosts, tls,
};
use crate::text::Escaped;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(refusal) => refusal.fmt(f),
            Self::Mechanism { mechanism, cause } => {
                write!(f, "{mechanism} authentication failed: {cause}")
            }
            Self::NoCommonMechanism { offered, configured, hint } => write!(
                f,
                "no common mechanism: the server offers {offered}; the client has {}{}",
                configured.join(", "),
                HintSuffix(*hint)
            ),
            Self::NotOffered { mechanism, offered } => write!(
                f,
                "the client chose the mechanism {}, which is not offered: the server offers \
                 {offered}",
                Escaped(&**mechanism)
            ),
            Self::CleartextForbidden { mechanism, hint } => write!(
                f,
                "{mechanism} would reveal the password or token to an eavesdropper, and no safer \
                 mechanism is available: {hint}"
            ),
            Self::NotPipelinable { mechanism } => write!(
                f,
                "cannot pipeline past {mechanism}: it needs further rounds or authenticates the \
                 server"
            ),
            Self::NoMechanism => {
                f.write_str("none of our mechanisms is available on this connection")
            }
            Self::TooManyRounds { limit } => {
                write!(f, "too many challenge rounds: the limit is {limit}")
            }
            Self::WrongHeader { step, expected, received, hint } => {
                write!(f, "{}: {hint}", WrongHeader { step: *step, expected: *expected, received })
            }
            Self::BadFrame { step, cause } => write!(f, "malformed frame while {step}: {cause}"),
            Self::UnexpectedFrame { step, frame } => write!(f, "unexpected {frame} while {step}"),
            Self::Unsendable(cause) => write!(f, "cannot send our frame: {cause}"),
            Self::HungUp { step, hint, .. } => {
                write!(
                    f,
                    "the peer closed the connection while we were {step}{}",
                    HintSuffix(*hint)
                )
            }
            Self::Timeout { step, limit, hint } => {
                write!(f, "timed out after {limit:?} while {step}{}", HintSuffix(*hint))
            }
            Self::Tls { kind, cause, certificate, .. } => {
                let detail = Escaped(tls::detail(cause));
                write!(f, "TLS failed: {kind} ({detail}){}", HintSuffix(certificate.as_ref()))
            }
            Self::Invalid { what, reason } => write!(f, "invalid {what}: {reason}"),
            Self::Io { step, cause } => {
                write!(f, "I/O error while {step}: {}", Escaped(cause.to_string()))
            }
            Self::EveryHostFailed { failures } => {
                write!(f, "every host failed: {}", hosts::list(failures))
            }
            Self::ListenerClosed => {
                f.write_str("the listener closed before the client had logged in")
            }
            Self::Crowded { limit } => write!(
                f,
                "dropped to make room: the limit is {limit} clients that have not logged in"
            ),
            Self::NotAllowed { reason } => {
                write!(f, "the client is not allowed here: {}", Escaped(reason))
            }
            Self::Panicked => f.write_str("the credential check or another callback panicked"),
            Self::NoSecret { cause } => write!(f, "no password or token to log in with: {cause}"),
        }
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Mechanism { cause, .. } | Self::NoSecret { cause } => cause.source(),
            Self::Io { cause, .. } | Self::Tls { cause, .. } => cause.source(),
            Self::EveryHostFailed { failures } => {
                failures.iter().find_map(|host| host.error.source())
            }
            _ => None,
        }
    }
}

/// Shows the variant and its message. A derived `Debug` would show a peer's text with no limit on
/// its length.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let variant = match self {
            Self::Refused { .. } => "Refused",
            Self::Mechanism { .. } => "Mechanism",
            Self::NoCommonMechanism { .. } => "NoCommonMechanism",
            Self::NotOffered { .. } => "NotOffered",
            Self::CleartextForbidden { .. } => "CleartextForbidden",
            Self::NotPipelinable { .. } => "NotPipelinable",
            Self::NoMechanism { .. } => "NoMechanism",
            Self::TooManyRounds { .. } => "TooManyRounds",
            Self::WrongHeader { .. } => "WrongHeader",
            Self::BadFrame { .. } => "BadFrame",
            Self::UnexpectedFrame { .. } => "UnexpectedFrame",
            Self::Unsendable { .. } => "Unsendable",
            Self::HungUp { .. } => "HungUp",
            Self::Timeout { .. } => "Timeout",
            Self::Tls { .. } => "Tls",
            Self::Invalid { .. } => "Invalid",
            Self::Io { .. } => "Io",
            Self::EveryHostFailed { .. } => "EveryHostFailed",
            Self::Crowded { .. } => "Crowded",
            Self::ListenerClosed => "ListenerClosed",
            Self::NotAllowed { .. } => "NotAllowed",
            Self::Panicked { .. } => "Panicked",
            Self::NoSecret { .. } => "NoSecret",
        };
        write!(f, "{variant}({self})")
    }
}
