use std::{collections::HashSet, error::Error as StdError, fmt};

use crate::{Secret, secret::Redacted, text::Escaped};

/// Why a mechanism, a credential check or a token source gave up.
///
/// The text is never sent to the peer: a server tells its client only the outcome code of the
/// [kind](MechanismErrorKind). `Display` escapes the text, so it may safely quote the peer. It must
/// not hold a secret.
///
/// ```
/// use amqp_sasl::mechanism::{MechanismError, MechanismErrorKind};
///
/// let error = MechanismError::new(MechanismErrorKind::Transient, "the directory is down");
/// assert_eq!(error.to_string(), "the directory is down");
/// ```
pub struct MechanismError {
    kind: MechanismErrorKind,
    detail: Detail,
    refusal: Option<Box<RefusalDetails>>,
    pub(crate) likely_cause: Option<LikelyCause>,
}

/// What a client mechanism knows that may explain a server's refusal.
#[derive(Clone, Copy, Debug)]
pub(crate) enum LikelyCause {
    // These three are stray characters that often get into a secret from a file or an environment
    // variable.
    LineBreak,
    Space,
    Quotes,
    #[cfg(feature = "scram")]
    NotAscii,
    /// SCRAM's first message had the GS2 flag `y`.
    #[cfg(feature = "scram")]
    BindingFlag,
}

impl LikelyCause {
    fn in_secret(secret: &[u8]) -> Option<Self> {
        match secret {
            _ if secret.contains(&b'\n') || secret.contains(&b'\r') => Some(Self::LineBreak),
            [b' ' | b'\t', ..] | [.., b' ' | b'\t'] => Some(Self::Space),
            [b'"', .., b'"'] | [b'\'', .., b'\''] => Some(Self::Quotes),
            _ => None,
        }
    }
}

enum Detail {
    Fixed(&'static str),
    Boxed(Box<dyn StdError + Send + Sync>),
    /// Text from the server, which may quote our secret.
    Quoted(Box<Secret>),
}

/// What a server's mechanism adds to its refusal.
#[derive(Default)]
struct RefusalDetails {
    user: Option<Box<str>>,
    last_challenge: Option<&'static [u8]>,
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
    /// A system error that may or may not be transient. Outcome code `sys`.
    System,
    /// A system error that needs someone to fix it. Outcome code `sys-perm`.
    Permanent,
    /// A transient system error, so a retry may succeed. Outcome code `sys-temp`.
    Transient,
}

impl MechanismError {
    /// An error of the given kind, from a message or another error.
    pub fn new(
        kind: MechanismErrorKind,
        detail: impl Into<Box<dyn StdError + Send + Sync>>,
    ) -> Self {
        Self { kind, detail: Detail::Boxed(detail.into()), refusal: None, likely_cause: None }
    }

    /// What a credential check answers for an unknown user or a wrong password.
    pub fn wrong_credentials() -> Self {
        Self::refused("wrong credentials")
    }

    /// Records the name under which a client tried to log in. If your check normalizes names,
    /// record the normalized name. Otherwise a client could avoid a lock-out by varying the
    /// spelling.
    #[must_use]
    pub fn with_user(mut self, user: &str) -> Self {
        self.refusal.get_or_insert_default().user = Some(user.into());
        self
    }

    /// Removes `secret` from the text of this error, because some servers quote the credential that
    /// they refuse.
    ///
    /// A client mechanism that reveals its secret should call this on each error from
    /// [`send`](super::ClientExchange::send), and on each error that it builds from the server's
    /// text.
    ///
    /// Any 16 consecutive bytes of the secret are removed. A shorter secret is removed only where
    /// it appears whole. A secret of under four bytes is not removed, because gaps in ordinary
    /// words would give it away.
    ///
    /// ```
    /// use amqp_sasl::mechanism::{MechanismError, MechanismErrorKind};
    ///
    /// let error = MechanismError::new(MechanismErrorKind::Refused, "hunter2 is wrong");
    /// assert_eq!(error.redact(b"hunter2").to_string(), "<redacted> is wrong");
    /// ```
    #[must_use]
    pub fn redact(mut self, secret: &[u8]) -> Self {
        self.likely_cause = LikelyCause::in_secret(secret);
        let text = match &self.detail {
            Detail::Quoted(text) if secret.len() >= 4 => Secret::clone(text),
            Detail::Boxed(error) if secret.len() >= 4 => error.to_string().into(),
            _ => return self,
        };
        match redact_pieces(text.as_bytes(), secret) {
            redacted if redacted == text => self,
            redacted => Self { detail: Detail::Quoted(redacted.into()), ..self },
        }
    }

    /// On a server, the name whose credentials failed, for an audit log or a lock-out. The name
    /// comes from the client, and is not verified. `Display` and `Debug` leave it out, because
    /// people mistype passwords into that field.
    pub fn user(&self) -> Option<&str> {
        self.refusal.as_ref()?.user.as_deref()
    }

    /// The kind of failure.
    pub fn kind(&self) -> MechanismErrorKind {
        self.kind
    }

    /// The error that was given to [`new`](Self::new).
    pub fn get_ref(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        match &self.detail {
            Detail::Fixed(_) | Detail::Quoted(_) => None,
            Detail::Boxed(error) => Some(&**error),
        }
    }

    pub(crate) const fn fixed(kind: MechanismErrorKind, text: &'static str) -> Self {
        Self { kind, detail: Detail::Fixed(text), refusal: None, likely_cause: None }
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

    /// Makes an error that quotes text from the server.
    pub(crate) fn quoting(kind: MechanismErrorKind, text: &[u8]) -> Self {
        Self {
            kind,
            detail: Detail::Quoted(Box::new(text.into())),
            refusal: None,
            likely_cause: None,
        }
    }

    #[cfg(feature = "scram")]
    pub(crate) fn with_likely_cause(self, likely_cause: Option<LikelyCause>) -> Self {
        Self { likely_cause, ..self }
    }

    /// Returns the server's text, if this is a refusal that has any.
    pub(crate) fn reason(&self) -> Option<String> {
        let reason = match &self.detail {
            Detail::Quoted(text) => String::from_utf8_lossy(text.as_bytes()).into(),
            Detail::Boxed(error) if self.kind == MechanismErrorKind::Refused => error.to_string(),
            _ => return None,
        };
        Some(reason).filter(|reason| !reason.is_empty())
    }

    /// Makes the server send `challenge` before the outcome. The login fails with this error,
    /// however the client responds.
    pub(crate) fn with_last_challenge(mut self, challenge: &'static [u8]) -> Self {
        self.refusal.get_or_insert_default().last_challenge = Some(challenge);
        self
    }

    pub(crate) fn last_challenge(&self) -> Option<&'static [u8]> {
        self.refusal.as_ref()?.last_challenge
    }
}

/// Returns `text` with each piece of `secret` replaced by `<redacted>`.
fn redact_pieces(text: &[u8], secret: &[u8]) -> Secret {
    let width = secret.len().min(16);
    let pieces: HashSet<_> = secret.windows(width).collect();
    let (mut redacted, mut hidden_to) = (Vec::new(), 0);
    for (at, &byte) in text.iter().enumerate() {
        if text.get(at..at + width).is_some_and(|piece| pieces.contains(piece)) {
            if at >= hidden_to {
                redacted.extend_from_slice(Redacted::TEXT.as_bytes());
            }
            hidden_to = at + width;
        } else if at >= hidden_to {
            redacted.push(byte);
        }
    }
    redacted.into()
}

impl fmt::Debug for MechanismError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MechanismError")
            .field("kind", &self.kind)
            .field("detail", &format_args!("{self}"))
            .finish_non_exhaustive()
    }
}

impl fmt::Display for MechanismError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.detail {
            Detail::Fixed(text) => f.write_str(text),
            Detail::Boxed(error) => Escaped(error.to_string()).fmt(f),
            Detail::Quoted(text) => Escaped(text.as_bytes()).fmt(f),
        }
    }
}

impl StdError for MechanismError {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.get_ref()?.source()
    }
}
