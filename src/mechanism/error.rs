use std::{error::Error as StdError, fmt};

use crate::{secret::Redacted, text::Escaped};

/// Why a mechanism, a credential check or a token source gave up.
///
/// The text stays on this side: a server tells its client only the outcome code that the
/// [kind](MechanismErrorKind) stands for. `Display` escapes it, so it may quote the peer. It must
/// not hold a secret.
///
/// ```
/// use amqp_sasl::mechanism::{MechanismError, MechanismErrorKind};
///
/// let error = MechanismError::new(MechanismErrorKind::Transient, "the directory is down");
/// assert_eq!(error.to_string(), "the directory is down");
/// ```
#[derive(Debug)]
pub struct MechanismError {
    kind: MechanismErrorKind,
    detail: Detail,
}

#[derive(Debug)]
enum Detail {
    Fixed(&'static str),
    Boxed(Box<dyn StdError + Send + Sync>),
}

/// The kinds of [`MechanismError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MechanismErrorKind {
    /// The credentials are wrong, or may not be used as asked. Outcome code `auth`.
    Refused,
    /// The peer's message breaks the mechanism's rules or our limits. Outcome code `auth`.
    Malformed,
    /// The server did not prove who it is.
    Unverified,
    /// Our own credentials or settings do not fit the mechanism. Outcome code `sys-perm`.
    Unusable,
    /// A system error that may or may not pass. Outcome code `sys`.
    System,
    /// A system error that will not pass by itself. Outcome code `sys-perm`.
    Permanent,
    /// A system error that should pass. Outcome code `sys-temp`.
    Transient,
}

impl MechanismError {
    /// An error of the given kind, from a message or another error.
    pub fn new(
        kind: MechanismErrorKind,
        detail: impl Into<Box<dyn StdError + Send + Sync>>,
    ) -> Self {
        Self { kind, detail: Detail::Boxed(detail.into()) }
    }

    /// What a credential check answers for an unknown user or a wrong password.
    pub fn wrong_credentials() -> Self {
        Self::refused("wrong credentials")
    }

    /// The kind of failure.
    pub fn kind(&self) -> MechanismErrorKind {
        self.kind
    }

    /// The error that was given to [`new`](Self::new).
    pub fn get_ref(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        match &self.detail {
            Detail::Fixed(_) => None,
            Detail::Boxed(error) => Some(&**error),
        }
    }

    pub(crate) const fn fixed(kind: MechanismErrorKind, text: &'static str) -> Self {
        Self { kind, detail: Detail::Fixed(text) }
    }

    pub(crate) const fn refused(text: &'static str) -> Self {
        Self::fixed(MechanismErrorKind::Refused, text)
    }

    pub(crate) const fn malformed(text: &'static str) -> Self {
        Self::fixed(MechanismErrorKind::Malformed, text)
    }

    pub(crate) const fn unusable(text: &'static str) -> Self {
        Self::fixed(MechanismErrorKind::Unusable, text)
    }

    /// A refusal in the server's own words.
    pub(crate) fn refused_with(reason: &[u8]) -> Self {
        Self::new(MechanismErrorKind::Refused, String::from_utf8_lossy(reason))
    }

    /// The server's own words, if this is a refusal that has any.
    pub(crate) fn reason(&self) -> Option<String> {
        let reason = self.get_ref().filter(|_| self.kind == MechanismErrorKind::Refused)?;
        Some(reason.to_string()).filter(|reason| !reason.is_empty())
    }

    /// Blanks out `secret`, for servers that quote the credential which they refuse.
    pub(crate) fn without(self, secret: &[u8]) -> Self {
        // Blanking a letter or two out of ordinary words would show what they are.
        const SHORTEST: usize = 4;

        match self.reason() {
            Some(reason) if secret.len() >= SHORTEST => {
                let reason = reason.replace(&*String::from_utf8_lossy(secret), Redacted::TEXT);
                Self::new(self.kind, reason)
            }
            _ => self,
        }
    }
}

impl fmt::Display for MechanismError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.detail {
            Detail::Fixed(text) => f.write_str(text),
            Detail::Boxed(error) => Escaped(error.to_string()).fmt(f),
        }
    }
}

impl StdError for MechanismError {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.get_ref()?.source()
    }
}
