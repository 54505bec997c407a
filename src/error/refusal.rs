use std::{fmt, sync::Arc};

use crate::{
    Secret,
    codec::{SaslCode, SaslMechanisms},
    mechanism::{MechanismError, MechanismErrorKind},
    text::Escaped,
};

/// A server's refusal of a login, in either protocol.
pub struct Refusal {
    mechanism: Option<Arc<str>>,
    kind: RefusalKind,
    pub(crate) reason: Option<String>,
    data: Option<Secret>,
    /// The mechanism knows that its credential was refused, even if the server then reported a
    /// system error.
    pub(crate) credential_refused: bool,
    /// The other mechanisms that the server offers. This is filled in only if the credential was
    /// refused.
    pub(crate) others: Vec<String>,
    /// The likely cause, if we have seen one on our side.
    pub(crate) hint: Option<String>,
    /// The errors of the hosts that a dialer tried before this one.
    pub(crate) earlier_hosts: Option<String>,
}

/// How the server signalled its refusal.
#[derive(Clone, Copy, Debug)]
pub(crate) enum RefusalKind {
    Outcome(SaslCode),
    #[cfg_attr(not(feature = "amqp091"), expect(dead_code))]
    Close(u16),
    Implied,
}

impl Refusal {
    /// `explained_by` fills in the mechanism and the reason later. `data` may quote our secret, so
    /// it is shown only after the mechanism has redacted it.
    pub(crate) fn new(kind: RefusalKind, data: Option<Secret>) -> Box<Self> {
        Box::new(Self {
            mechanism: None,
            kind,
            reason: None,
            data,
            credential_refused: false,
            others: Vec::new(),
            hint: None,
            earlier_hosts: None,
        })
    }

    /// Returns the error that the mechanism's `send` fails with.
    pub(crate) fn for_mechanism(&self) -> MechanismError {
        let kind = match self.kind {
            _ if self.blames_server() => MechanismErrorKind::System,
            RefusalKind::Outcome(SaslCode::SYS_PERM) => MechanismErrorKind::Permanent,
            _ => MechanismErrorKind::Refused,
        };
        MechanismError::quoting(kind, self.text())
    }

    fn text(&self) -> &[u8] {
        self.data.as_ref().map_or(b"", Secret::as_bytes)
    }

    /// Adds the mechanism's name, and the redacted reason and the hint from the mechanism's error
    /// `cause`.
    pub(crate) fn explained_by(
        mut self: Box<Self>,
        mechanism: Arc<str>,
        offer: Option<&SaslMechanisms>,
        cause: &MechanismError,
    ) -> Box<Self> {
        self.reason = cause.reason();
        self.credential_refused = cause.kind() == MechanismErrorKind::Refused;
        if self.credential_refused {
            let offered = offer.into_iter().flat_map(SaslMechanisms::iter);
            self.others = offered.filter(|name| *name != &*mechanism).map(Into::into).collect();
            self.hint = cause.likely_cause.map(|cause| super::hint::refusal(cause).into());
        }
        self.mechanism = Some(mechanism);
        self
    }

    /// The mechanism that was tried; `None` if an AMQP 0-9-1 server closed before its offer.
    pub fn mechanism(&self) -> Option<&str> {
        self.mechanism.as_deref()
    }

    /// The code of the outcome, in AMQP 1.0.
    pub fn code(&self) -> Option<SaslCode> {
        match self.kind {
            RefusalKind::Outcome(code) => Some(code),
            _ => None,
        }
    }

    /// The reply code of `connection.close`, in AMQP 0-9-1. 403 means access refused.
    pub fn reply_code(&self) -> Option<u16> {
        match self.kind {
            RefusalKind::Close(code) => Some(code),
            _ => None,
        }
    }

    /// Whether the refusal is inferred, because the exchange ended without a code.
    pub fn is_probable(&self) -> bool {
        matches!(self.kind, RefusalKind::Implied)
    }

    /// The reason that the server gave, not escaped.
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// The outcome's additional data, or the reply text of `connection.close`, as it arrived.
    pub fn data(&self) -> Option<&Secret> {
        self.data.as_ref()
    }

    pub(super) fn is_retryable(&self) -> bool {
        self.blames_server() && !self.credential_refused
    }

    /// Whether the code reports a fault of the server that may be transient.
    fn blames_server(&self) -> bool {
        match self.kind {
            RefusalKind::Outcome(code) => matches!(code, SaslCode::SYS | SaslCode::SYS_TEMP),
            RefusalKind::Close(code) => is_transient_close(code, self.text()),
            RefusalKind::Implied => false,
        }
    }
}

/// Whether an AMQP 0-9-1 close with this code and text reports a fault that may go away.
pub(crate) fn is_transient_close(code: u16, text: &[u8]) -> bool {
    // RabbitMQ's text has these words when a user, a virtual host or a node has too many
    // connections.
    const LIMIT: &[u8] = b"connection limit";

    match code {
        // These codes are `connection-forced`, `resource-error` and `internal-error`.
        320 | 506 | 541 => true,
        530 => text.windows(LIMIT.len()).any(|words| words == LIMIT),
        _ => false,
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let probably = if self.is_probable() { "probably " } else { "" };
        let mechanism = self.mechanism().map(|name| format!("{name} ")).unwrap_or_default();
        write!(f, "the server {probably}refused the {mechanism}login: ")?;
        if let Some(hint) = &self.hint {
            write!(f, "{hint}; ")?;
        }
        match self.kind {
            RefusalKind::Outcome(code) => {
                let meaning = match code {
                    SaslCode::AUTH => "authentication failed, check the credentials",
                    _ if self.blames_server() && self.credential_refused => {
                        "it rejected the credentials, and then reported a system error"
                    }
                    SaslCode::SYS => "it had a system error",
                    SaslCode::SYS_PERM => {
                        "it has a permanent system error that needs an administrator"
                    }
                    SaslCode::SYS_TEMP => "it had a transient system error, try again later",
                    _ => "it gave an undefined outcome",
                };
                write!(f, "{meaning} ({code})")?;
            }
            RefusalKind::Close(code) => write!(f, "it closed the connection with code {code}")?,
            RefusalKind::Implied => {
                f.write_str(
                    "the exchange ended with no verdict after the credentials were sent, so they \
                     may be wrong or too large",
                )?;
            }
        }
        if let Some(reason) = &self.reason {
            write!(f, "; it says: {}", Escaped(reason))?;
        }
        if !self.others.is_empty() {
            write!(f, "; it also offers {}", Escaped(self.others.join(", ")))?;
        }
        if let Some(failures) = &self.earlier_hosts {
            write!(f, "; tried before it: {failures}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refusal")
            .field("mechanism", &self.mechanism)
            .field("verdict", &self.kind)
            .field("reason", &self.reason().map(Escaped))
            .finish_non_exhaustive()
    }
}

impl std::error::Error for Refusal {}
