//! The frames that open, maintain and close a connection.

use std::fmt;

use super::FieldTable;
use crate::{
    Secret,
    codec::{ProtocolHeader, SaslMechanisms},
    text::Escaped,
};

/// A protocol header, a heartbeat, or a method of the class `connection`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Frame {
    /// A protocol header. A server sends one only to refuse the client's.
    Header(ProtocolHeader),
    /// A heartbeat.
    Heartbeat,
    /// `connection.start`.
    Start(Start),
    /// `connection.start-ok`, and the mechanism's first message.
    StartOk(StartOk, Secret),
    /// `connection.secure`: a challenge.
    Secure(Secret),
    /// `connection.secure-ok`: a response.
    SecureOk(Secret),
    /// `connection.tune`.
    Tune(Tune),
    /// `connection.tune-ok`.
    TuneOk(Tune),
    /// `connection.open`, with the virtual host.
    Open(String),
    /// `connection.open-ok`.
    OpenOk,
    /// `connection.close`.
    Close(Close),
    /// `connection.close-ok`.
    CloseOk,
    /// `connection.blocked`, with the reason: the broker has stopped reading from publishers. It is
    /// sent only to clients that declared the capability `connection.blocked`.
    Blocked(String),
    /// `connection.unblocked`.
    Unblocked,
    /// `connection.update-secret`: a new token for an open connection, and up to 255 bytes of
    /// reason for the broker's log.
    UpdateSecret(Secret, String),
    /// `connection.update-secret-ok`.
    UpdateSecretOk,
    /// `connection.redirect`, with the host and port to connect to. It is from AMQP 0-9, and
    /// Broker-J still sends it in answer to `open`.
    Redirect(String),
}

impl Frame {
    /// The name that the standard, or RabbitMQ's extension of it, gives this frame.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Header(_) => "protocol header",
            Self::Heartbeat => "heartbeat",
            Self::Start(_) => "connection.start",
            Self::StartOk(..) => "connection.start-ok",
            Self::Secure(_) => "connection.secure",
            Self::SecureOk(_) => "connection.secure-ok",
            Self::Tune(_) => "connection.tune",
            Self::TuneOk(_) => "connection.tune-ok",
            Self::Open(_) => "connection.open",
            Self::OpenOk => "connection.open-ok",
            Self::Close(_) => "connection.close",
            Self::CloseOk => "connection.close-ok",
            Self::Blocked(_) => "connection.blocked",
            Self::Unblocked => "connection.unblocked",
            Self::UpdateSecret(..) => "connection.update-secret",
            Self::UpdateSecretOk => "connection.update-secret-ok",
            Self::Redirect(_) => "connection.redirect",
        }
    }
}

/// The body of `connection.start`: the server's properties, mechanisms and locales.
#[derive(Clone, PartialEq)]
pub struct Start {
    pub(super) version: [u8; 2],
    pub(super) properties: FieldTable,
    pub(super) mechanisms: SaslMechanisms,
    pub(super) locales: String,
}

impl Start {
    pub(super) const VERSION: [u8; 2] = [0, 9];

    /// Makes the body of a `connection.start`. `locales` are separated by spaces.
    pub fn new(
        properties: FieldTable,
        mechanisms: SaslMechanisms,
        locales: impl Into<String>,
    ) -> Self {
        Self { version: Self::VERSION, properties, mechanisms, locales: locales.into() }
    }

    /// The server's properties, such as `product` and `capabilities`.
    pub fn properties(&self) -> &FieldTable {
        &self.properties
    }

    /// The server's offer.
    pub fn mechanisms(&self) -> &SaslMechanisms {
        &self.mechanisms
    }

    /// The languages that the server can write texts in.
    pub fn locales(&self) -> impl Iterator<Item = &str> {
        self.locales.split_ascii_whitespace()
    }
}

impl fmt::Debug for Start {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Start")
            .field("version", &self.version)
            .field("properties", &self.properties)
            .field("mechanisms", &self.mechanisms)
            .field("locales", &Escaped(&self.locales))
            .finish()
    }
}

/// The body of `connection.start-ok`: the client's properties, and the mechanism and locale that it
/// chose.
#[derive(Clone, Debug, PartialEq)]
pub struct StartOk {
    pub(super) properties: FieldTable,
    pub(super) mechanism: String,
    pub(super) locale: String,
}

impl StartOk {
    /// Makes the body of a `connection.start-ok`.
    pub fn new(
        properties: FieldTable,
        mechanism: impl Into<String>,
        locale: impl Into<String>,
    ) -> Self {
        Self { properties, mechanism: mechanism.into(), locale: locale.into() }
    }

    /// The client's properties, such as `product` and `capabilities`.
    pub fn properties(&self) -> &FieldTable {
        &self.properties
    }

    /// The mechanism that the client chose.
    pub fn mechanism(&self) -> &str {
        &self.mechanism
    }

    /// The language that the client chose. Like RabbitMQ, we do not insist that it was offered.
    pub fn locale(&self) -> &str {
        &self.locale
    }
}

/// The limits in `connection.tune` and `tune-ok`. Zero means no limit, or no heartbeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tune {
    /// The highest channel.
    pub channel_max: u16,
    /// The largest frame, in bytes.
    pub frame_max: u32,
    /// The heartbeat interval, in seconds.
    pub heartbeat: u16,
}

impl Tune {
    /// A `Tune` with these limits.
    pub fn new(channel_max: u16, frame_max: u32, heartbeat: u16) -> Self {
        Self { channel_max, frame_max, heartbeat }
    }

    /// Returns the lower of each pair of limits, where zero counts as no limit.
    #[cfg(feature = "dial-lite")]
    pub(crate) fn within(self, other: Self) -> Self {
        fn lower<T: Ord + Default>(a: T, b: T) -> T {
            [a, b].into_iter().filter(|n| *n != T::default()).min().unwrap_or_default()
        }

        Self::new(
            lower(self.channel_max, other.channel_max),
            lower(self.frame_max, other.frame_max),
            lower(self.heartbeat, other.heartbeat),
        )
    }
}

/// The reason in `connection.close`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Close {
    pub(super) code: u16,
    // The text is a `Secret`, because a broker may quote the credentials that it refuses.
    pub(super) text: Secret,
    pub(super) failing_method: [u8; 4],
}

impl Close {
    /// A reply code, 200 for a normal close, and up to 255 bytes of text.
    pub fn new(code: u16, text: &str) -> Self {
        Self { code, text: text.into(), failing_method: [0; 4] }
    }

    /// The reply code.
    pub fn code(&self) -> u16 {
        self.code
    }

    /// The reply text, raw. It need not be UTF-8: brokers cut it at 255 bytes.
    pub fn text(&self) -> &[u8] {
        self.text.as_bytes()
    }

    /// Whether a new connection may succeed later, with nothing changed on this side. That is so for
    /// the codes 320, 506 and 541, and for a 530 that names a connection limit.
    pub fn is_retryable(&self) -> bool {
        crate::error::is_transient_close(self.code, self.text())
    }
}
