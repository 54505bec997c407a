//! What went wrong, and the exit status for it.

use std::process::ExitCode;

use amqp_sasl::{
    Error, HostFailure,
    codec::{Preamble, ProtocolHeader},
    connection::ConnectionError,
    mechanism::MechanismErrorKind,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Usage = 2,
    Network = 3,
    Refusal = 4,
    Protocol = 5,
}

impl From<Kind> for ExitCode {
    fn from(kind: Kind) -> Self {
        Self::from(kind as u8)
    }
}

pub struct Failure {
    pub kind: Kind,
    pub message: String,
    /// Whether `--wait` tries again.
    pub is_retryable: bool,
}

impl Failure {
    pub fn new(kind: Kind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string(), is_retryable: kind == Kind::Network }
    }

    pub fn usage(message: impl ToString) -> Self {
        Self::new(Kind::Usage, message)
    }
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        let (kind, advice) = match error {
            Error::Invalid { reason, .. } if reason.contains("needs a password or token") => {
                (Kind::Usage, ": put it in the URL, AMQP_PASSWORD or --password-file")
            }
            // Use the highest exit status, which belongs to the host that got furthest.
            Error::EveryHostFailed { failures, .. } => {
                (failures.iter().filter_map(kind_of).max().unwrap_or(Kind::Network), "")
            }
            Error::Invalid { .. } | Error::NoMechanism => (Kind::Usage, ""),
            Error::CleartextForbidden { .. } => (Kind::Usage, "; the flag is --allow-cleartext"),
            Error::Io { .. } | Error::Tls { .. } | Error::HungUp { .. } | Error::Timeout { .. } => {
                (Kind::Network, "")
            }
            Error::NoCommonMechanism { hint: Some(hint), .. } if hint.contains("held back") => {
                (Kind::Refusal, "; the flag is --mechanism")
            }
            Error::Refused(_) | Error::NoCommonMechanism { .. } => (Kind::Refusal, ""),
            Error::Mechanism { cause, .. } => match cause.kind() {
                MechanismErrorKind::Refused => (Kind::Refusal, ""),
                MechanismErrorKind::Unusable => (Kind::Usage, ""),
                // One such error is a Kerberos KDC that cannot be reached.
                MechanismErrorKind::System | MechanismErrorKind::Transient => (Kind::Network, ""),
                _ => (Kind::Protocol, ""),
            },
            Error::WrongHeader { expected, received, .. } => match (*expected, received) {
                (_, Preamble::TlsRecord | &Preamble::Header(ProtocolHeader::TLS)) => {
                    (Kind::Network, "")
                }
                (_, &Preamble::Header(ProtocolHeader::AMQP_091)) => {
                    (Kind::Protocol, "; try --protocol 0-9-1")
                }
                (
                    ProtocolHeader::AMQP_091,
                    Preamble::Header(ProtocolHeader::AMQP | ProtocolHeader::SASL),
                ) => (Kind::Protocol, "; try --protocol 1.0"),
                (ProtocolHeader::SASL, &Preamble::Header(ProtocolHeader::AMQP)) => {
                    (Kind::Protocol, "; try --no-sasl")
                }
                _ => (Kind::Protocol, ""),
            },
            _ => (Kind::Protocol, ""),
        };
        Self { is_retryable: error.is_retryable(), ..Self::new(kind, format!("{error}{advice}")) }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::from(&error)
    }
}

impl From<&ConnectionError> for Failure {
    fn from(error: &ConnectionError) -> Self {
        let failure = match error {
            ConnectionError::Transport(error) => Self::from(&**error),
            ConnectionError::Peer(_) => Self::new(Kind::Refusal, error),
            ConnectionError::IdleTimeout(_) => Self::new(Kind::Network, error),
            _ => Self::new(Kind::Protocol, error),
        };
        Self { is_retryable: error.is_retryable(), ..failure }
    }
}

impl From<ConnectionError> for Failure {
    fn from(error: ConnectionError) -> Self {
        Self::from(&error)
    }
}

fn kind_of(host: &HostFailure) -> Option<Kind> {
    let of_login = host.error().downcast_ref::<Error>().map(Failure::from);
    let of_open = host.error().downcast_ref::<ConnectionError>().map(Failure::from);
    Some(of_login.or(of_open)?.kind)
}
