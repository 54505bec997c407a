//! Why a handshake failed.

use std::{io, sync::Arc, time::Duration};

use crate::{
    codec::{FrameError, Preamble, ProtocolHeader, SaslMechanisms},
    deadline::Deadline,
    mechanism::MechanismError,
};

mod class;
mod display;
pub(crate) mod hint;
pub(crate) mod hosts;
mod refusal;
mod step;
mod tls;

pub use hosts::HostFailure;
pub use refusal::Refusal;
pub(crate) use refusal::RefusalKind;
#[cfg(feature = "amqp091")]
pub(crate) use refusal::is_transient_close;
pub use step::Step;
pub use tls::{RejectedCertificate, TlsErrorKind};

/// Why a handshake failed.
///
/// `Display` gives one line that says what happened and, if we can tell, what to try. It holds no
/// secret, and any text from the peer is escaped. `Display` already includes the underlying error,
/// so `source` returns that error's own source.
#[non_exhaustive]
pub enum Error {
    /// The server refused the login.
    Refused(Box<Refusal>),

    /// Our own mechanism failed or refused. On a server, this is how wrong credentials are
    /// reported.
    #[non_exhaustive]
    Mechanism {
        /// The mechanism's name.
        mechanism: Arc<str>,
        /// Why the mechanism failed.
        cause: MechanismError,
    },

    /// The server offers none of the client's mechanisms. No credential was sent.
    #[non_exhaustive]
    NoCommonMechanism {
        /// The server's mechanisms.
        offered: SaslMechanisms,
        /// The client's mechanisms.
        configured: Vec<String>,
        /// The likely cause, if there is one to name.
        hint: Option<&'static str>,
    },

    /// The client began a mechanism that the server did not offer. A client gets this error only
    /// when it pipelines, so its first message has already been sent.
    #[non_exhaustive]
    NotOffered {
        /// The client's choice.
        mechanism: Arc<str>,
        /// The server's mechanisms.
        offered: SaslMechanisms,
    },

    /// Every usable mechanism would reveal the secret, and cleartext is forbidden.
    #[non_exhaustive]
    CleartextForbidden {
        /// The mechanism that would have been used.
        mechanism: Arc<str>,
        /// What to try.
        hint: &'static str,
    },

    /// The next layer's bytes cannot be pipelined behind this mechanism.
    #[non_exhaustive]
    NotPipelinable {
        /// The mechanism's name.
        mechanism: Arc<str>,
    },

    /// None of our mechanisms is available on this connection.
    NoMechanism,

    /// The exchange took more challenges than `max_rounds` allows.
    #[non_exhaustive]
    TooManyRounds {
        /// The limit.
        limit: u32,
    },

    /// The peer did not begin with the header that we need.
    #[non_exhaustive]
    WrongHeader {
        /// [`Step::ServerHeader`] or [`Step::ClientHeader`].
        step: Step,
        /// The header that we sent.
        expected: ProtocolHeader,
        /// What the peer sent.
        received: Preamble,
        /// The likely cause.
        hint: &'static str,
    },

    /// The peer sent a frame that cannot be read.
    #[non_exhaustive]
    BadFrame {
        /// What we were doing.
        step: Step,
        /// What is wrong with the frame.
        cause: FrameError,
    },

    /// The peer sent a frame that is not allowed at this step.
    #[non_exhaustive]
    UnexpectedFrame {
        /// What we were doing.
        step: Step,
        /// The frame's name in the standard.
        frame: &'static str,
    },

    /// One of our frames cannot be written, for example because it is too large for strict mode.
    Unsendable(FrameError),

    /// The peer closed or reset the connection.
    #[non_exhaustive]
    HungUp {
        /// What we were doing.
        step: Step,
        /// Whether part of a header or frame had arrived.
        mid_frame: bool,
        /// The likely cause, if there is one to name.
        hint: Option<&'static str>,
    },

    /// The deadline passed.
    #[non_exhaustive]
    Timeout {
        /// What we were doing.
        step: Step,
        /// The time limit of the whole handshake.
        limit: Duration,
        /// The likely cause, if there is one to name.
        hint: Option<&'static str>,
    },

    /// TLS could not be established, as when a certificate is not trusted.
    #[non_exhaustive]
    Tls {
        /// What we were doing. Under TLS 1.3 a client learns that its certificate was refused only
        /// at its next read, after the handshake.
        step: Step,
        /// The likely cause.
        kind: TlsErrorKind,
        /// The TLS library's error, unchanged.
        cause: io::Error,
        /// The client's certificate, if we rejected it. This is set only by an acceptor from
        /// `TlsAcceptor::with_certificate`.
        certificate: Option<Box<RejectedCertificate>>,
    },

    /// A URL, certificate, key or other setting cannot be used. Nothing was sent.
    #[non_exhaustive]
    Invalid {
        /// The setting.
        what: &'static str,
        /// What is wrong with it. It never quotes the value, which may be secret.
        reason: String,
    },

    /// The transport failed, or a proxy or web server refused the connection.
    #[non_exhaustive]
    Io {
        /// What we were doing.
        step: Step,
        /// The transport's error. For [`Step::Connect`], its text lists each address tried.
        cause: io::Error,
    },

    /// The dialer tried several hosts, and each failed.
    #[non_exhaustive]
    EveryHostFailed {
        /// The hosts, in the order in which they were tried.
        failures: Vec<HostFailure>,
    },

    /// The listener evicted a client that had not logged in, to make room for a newer one.
    #[non_exhaustive]
    Crowded {
        /// The value of the limit that was reached, which is `max_pending` or
        /// `max_pending_per_source`.
        limit: usize,
    },

    /// The listener was closed or dropped before the client had logged in.
    ListenerClosed,

    /// The listener's settings keep this client out, whatever its credentials.
    #[non_exhaustive]
    NotAllowed {
        /// Why the client is not allowed. The text may quote the client.
        reason: String,
    },

    /// A credential check, or another closure that a listener was given, panicked. The panic's
    /// message is left out, since it may hold a secret.
    #[non_exhaustive]
    Panicked,

    /// The dialer's [source](crate::mechanism::SecretSource) has no secret to use. Nothing was dialled.
    #[non_exhaustive]
    NoSecret {
        /// Why there is no secret.
        cause: MechanismError,
    },
}

impl Error {
    /// Converts an I/O error into `HungUp`, `Tls` or `Io`, according to its cause.
    pub(crate) fn transport(step: Step, mid_frame: bool, cause: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};

        match cause.kind() {
            BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof => {
                Self::HungUp { step, mid_frame, hint: hint::hang_up(step, mid_frame) }
            }
            _ => match tls::classify(&cause) {
                Some(kind) => Self::Tls { step, kind, cause, certificate: None },
                None => Self::Io { step, cause },
            },
        }
    }

    pub(crate) fn timeout(step: Step, deadline: Deadline) -> Self {
        Self::Timeout { step, limit: deadline.limit(), hint: None }
    }

    /// Runs `work`, and fails with a time-out at `step` if the deadline passes first.
    pub(crate) async fn with_deadline<T>(
        step: Step,
        deadline: Deadline,
        work: impl Future<Output = Result<T, Self>>,
    ) -> Result<T, Self> {
        deadline.bound(work).await.unwrap_or_else(|_| Err(Self::timeout(step, deadline)))
    }

    pub(crate) fn wrong_header(step: Step, expected: ProtocolHeader, received: Preamble) -> Self {
        let hint = hint::WrongHeader { step, expected, received: &received }.hint();
        Self::WrongHeader { step, expected, received, hint }
    }

    pub(crate) fn cleartext_forbidden(mechanism: Arc<str>) -> Self {
        Self::CleartextForbidden { mechanism, hint: hint::CLEARTEXT }
    }

    #[cfg(feature = "rustls")]
    pub(crate) fn invalid(what: &'static str, reason: impl ToString) -> Self {
        Self::Invalid { what, reason: reason.to_string() }
    }
}
