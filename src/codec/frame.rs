//! The frames of the SASL layer (AMQP 1.0, section 5.3.3).

use std::fmt;

use bytes::Bytes;

use super::{ProtocolHeader, SaslMechanisms};
use crate::{Secret, secret::Redacted, text::Escaped};

/// The protocol header, or one of the five SASL frames.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame {
    /// The protocol header, of any id and version. It is the first item of a stream, and comes only
    /// once.
    Header(ProtocolHeader),
    /// `sasl-mechanisms`: what the server offers.
    Mechanisms(SaslMechanisms),
    /// `sasl-init`: what the client chose.
    Init(SaslInit),
    /// `sasl-challenge`. Null reads as empty.
    Challenge(Secret),
    /// `sasl-response`. Null reads as empty.
    Response(Secret),
    /// `sasl-outcome`: whether the server accepted the login.
    Outcome(SaslOutcome),
}

impl Frame {
    /// The name that the standard gives this frame.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Header(_) => "protocol header",
            Self::Mechanisms(_) => "sasl-mechanisms",
            Self::Init(_) => "sasl-init",
            Self::Challenge(_) => "sasl-challenge",
            Self::Response(_) => "sasl-response",
            Self::Outcome(_) => "sasl-outcome",
        }
    }
}

/// The body of `sasl-init`.
#[derive(Clone, PartialEq, Eq)]
pub struct SaslInit {
    // `mechanism` and `hostname` are always valid UTF-8.
    pub(crate) mechanism: Bytes,
    pub(crate) initial_response: Option<Secret>,
    pub(crate) hostname: Option<Bytes>,
}

impl SaslInit {
    /// Chooses `mechanism`, with no initial response and no hostname.
    pub fn new(mechanism: impl Into<String>) -> Self {
        Self { mechanism: mechanism.into().into(), initial_response: None, hostname: None }
    }

    /// Adds an initial response. An empty one is not the same as none.
    #[must_use]
    pub fn with_initial_response(mut self, response: impl Into<Secret>) -> Self {
        self.initial_response = Some(response.into());
        self
    }

    /// Adds the name of the host that the client wants.
    #[must_use]
    pub fn with_hostname(mut self, hostname: impl Into<String>) -> Self {
        self.hostname = Some(hostname.into().into());
        self
    }

    /// The chosen mechanism.
    pub fn mechanism(&self) -> &str {
        str::from_utf8(&self.mechanism).unwrap_or_default()
    }

    /// The mechanism's first message.
    pub fn initial_response(&self) -> Option<&Secret> {
        self.initial_response.as_ref()
    }

    /// The name of the host that the client wants.
    pub fn hostname(&self) -> Option<&str> {
        str::from_utf8(self.hostname.as_ref()?).ok()
    }
}

impl fmt::Debug for SaslInit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SaslInit")
            .field("mechanism", &Escaped(&self.mechanism))
            .field("initial_response", &self.initial_response)
            .field("hostname", &self.hostname().map(Escaped))
            .finish()
    }
}

/// The body of `sasl-outcome`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SaslOutcome {
    pub(crate) code: SaslCode,
    pub(crate) additional_data: Option<Secret>,
}

impl SaslOutcome {
    /// An outcome with no additional data.
    pub fn new(code: SaslCode) -> Self {
        Self { code, additional_data: None }
    }

    /// Adds the mechanism's last message. An empty one is not the same as none.
    #[must_use]
    pub fn with_additional_data(mut self, data: impl Into<Secret>) -> Self {
        self.additional_data = Some(data.into());
        self
    }

    /// The outcome code.
    pub fn code(&self) -> SaslCode {
        self.code
    }

    /// The mechanism's last message.
    pub fn additional_data(&self) -> Option<&Secret> {
        self.additional_data.as_ref()
    }
}

/// The code of an outcome. Only [`OK`](Self::OK) is success; codes above 4 are undefined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SaslCode(u8);

impl SaslCode {
    /// Authentication succeeded.
    pub const OK: Self = Self(0);
    /// The credentials were refused.
    pub const AUTH: Self = Self(1);
    /// The server had a system error.
    pub const SYS: Self = Self(2);
    /// The server had a permanent system error.
    pub const SYS_PERM: Self = Self(3);
    /// The server had a transient system error.
    pub const SYS_TEMP: Self = Self(4);
}

impl From<u8> for SaslCode {
    fn from(code: u8) -> Self {
        Self(code)
    }
}

impl From<SaslCode> for u8 {
    fn from(code: SaslCode) -> Self {
        code.0
    }
}

impl fmt::Display for SaslCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match *self {
            Self::OK => "ok",
            Self::AUTH => "auth",
            Self::SYS => "sys",
            Self::SYS_PERM => "sys-perm",
            Self::SYS_TEMP => "sys-temp",
            _ => "unknown",
        };
        write!(f, "code {}, {name}", self.0)
    }
}

/// A [`Frame`] to be written, borrowed so that sending needs no allocation.
#[derive(Clone, Copy)]
pub(crate) enum FrameRef<'a> {
    Header(ProtocolHeader),
    Mechanisms(&'a [&'a str]),
    Init { mechanism: &'a str, response: Option<&'a [u8]>, hostname: Option<&'a str> },
    Challenge(&'a [u8]),
    Response(&'a [u8]),
    Outcome(SaslCode, Option<&'a [u8]>),
}

impl fmt::Debug for FrameRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hidden = |data: Option<&[u8]>| data.map(|_| Redacted);
        match *self {
            Self::Header(header) => write!(f, "Header({header})"),
            Self::Mechanisms(names) => write!(f, "Mechanisms({names:?})"),
            Self::Init { mechanism, response, hostname } => {
                write!(f, "Init({mechanism:?}, {:?}, {hostname:?})", hidden(response))
            }
            Self::Challenge(_) => write!(f, "Challenge({Redacted:?})"),
            Self::Response(_) => write!(f, "Response({Redacted:?})"),
            Self::Outcome(code, data) => write!(f, "Outcome({code}, {:?})", hidden(data)),
        }
    }
}
