use std::{collections::HashSet, error::Error as StdError, fmt};

use crate::{Secret, secret::Redacted, text::Escaped};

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
pub struct MechanismError {
    kind: MechanismErrorKind,
    detail: Detail,
    refusal: Option<Box<RefusalDetails>>,
    pub(crate) likely_cause: Option<LikelyCause>,
}

/// What a client mechanism knows that may explain a server's refusal.
#[derive(Clone, Copy, Debug)]
pub(crate) enum LikelyCause {
    // What files and variables leave in a secret.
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
    /// The server's words, which may quote our secret.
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
        Self { kind, detail: Detail::Boxed(detail.into()), refusal: None, likely_cause: None }
    }

    /// What a credential check answers for an unknown user or a wrong password.
    pub fn wrong_credentials() -> Self {
        Self::refused("wrong credentials")
    }

    /// Records the name under which a client tried to log in. A check that respells names should
    /// record its own spelling, or a client can vary the name to get round a lock-out.
    #[must_use]
    pub fn with_user(mut self, user: &str) -> Self {
        self.refusal.get_or_insert_default().user = Some(user.into());
        self
    }

    /// Blanks `secret` out of a server's reason, as some quote the credential that they refuse.
    /// A client mechanism that reveals its secret calls this on the error of
    /// [`send`](super::ClientExchange::send), and on any that it makes from the server's words.
    ///
    /// Any 16 bytes of a long secret are found, and a shorter one if it is whole. One of under
    /// four bytes is left, since blanking a letter or two out of ordinary words would show them.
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

    /// On a server, the name whose credentials failed, for an audit log or a lock-out. It is the
    /// client's unchecked word, and is left out of `Display` and `Debug`: people mistype passwords
    /// into that field.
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

    /// A refusal in the server's own words.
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

    /// The server's own words, if this is a refusal that has any.
    pub(crate) fn reason(&self) -> Option<String> {
        let reason = match &self.detail {
            Detail::Quoted(text) => String::from_utf8_lossy(text.as_bytes()).into(),
            Detail::Boxed(error) if self.kind == MechanismErrorKind::Refused => error.to_string(),
            _ => return None,
        };
        Some(reason).filter(|reason| !reason.is_empty())
    }

    /// Has the server send `challenge` before the outcome. Whatever the client does about it, the
    /// login fails with this error.
    pub(crate) fn with_last_challenge(mut self, challenge: &'static [u8]) -> Self {
        self.refusal.get_or_insert_default().last_challenge = Some(challenge);
        self
    }

    pub(crate) fn last_challenge(&self) -> Option<&'static [u8]> {
        self.refusal.as_ref()?.last_challenge
    }
}

/// `text`, with a mark for each run of bytes from `secret`.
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
