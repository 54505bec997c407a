//! The first bytes of a layer.

use std::fmt;

use bytes::{Buf, BytesMut};

use super::FrameError;

/// The eight bytes that open a layer: `AMQP`, a protocol id and a version.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ProtocolHeader([u8; 4]);

impl ProtocolHeader {
    /// AMQP 1.0 itself: protocol id 0.
    pub const AMQP: Self = Self([0, 1, 0, 0]);
    /// The TLS layer of AMQP 1.0: protocol id 2.
    pub const TLS: Self = Self([2, 1, 0, 0]);
    /// The SASL layer of AMQP 1.0: protocol id 3.
    pub const SASL: Self = Self([3, 1, 0, 0]);
    /// AMQP 0-9-1.
    pub const AMQP_091: Self = Self([0, 0, 9, 1]);

    pub(crate) const LEN: usize = 8;
    pub(crate) const MAGIC: &[u8; 4] = b"AMQP";

    /// A header with any protocol id and version (major, minor, revision).
    pub const fn new(id: u8, [major, minor, revision]: [u8; 3]) -> Self {
        Self([id, major, minor, revision])
    }

    /// The protocol id.
    pub const fn id(self) -> u8 {
        self.0[0]
    }

    /// The major version, minor version and revision.
    pub const fn version(self) -> [u8; 3] {
        [self.0[1], self.0[2], self.0[3]]
    }

    /// The header as it is sent.
    pub const fn to_bytes(self) -> [u8; 8] {
        let [id, major, minor, revision] = self.0;
        [b'A', b'M', b'Q', b'P', id, major, minor, revision]
    }

    /// Whether a client that sends this header speaks AMQP 0-9-1. py-amqp 2.3 sends the header of
    /// 0-9 instead, which RabbitMQ accepts.
    #[cfg(any(feature = "rustls", feature = "amqp091"))]
    pub(crate) fn asks_for_091(self) -> bool {
        self == Self::AMQP_091 || self == Self([1, 1, 0, 9])
    }

    /// Whether this asks for any version before 1.0, such as 0-8 or 0-9-2.
    #[cfg(feature = "rustls")]
    pub(crate) fn is_before_1_0(self) -> bool {
        matches!(self.0, [0, 0, ..] | [1, 1, ..])
    }

    /// Takes a header off the front of `src`.
    pub(crate) fn decode(src: &mut BytesMut) -> Result<Option<Self>, FrameError> {
        match Preamble::of(src) {
            None => Ok(None),
            Some(Preamble::Header(header)) => {
                src.advance(Self::LEN);
                Ok(Some(header))
            }
            Some(other) => Err(FrameError::NoHeader(other)),
        }
    }
}

impl fmt::Display for ProtocolHeader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (*self, self.0) {
            (Self::AMQP, _) => f.write_str("AMQP 1.0"),
            (Self::TLS, _) => f.write_str("AMQP 1.0 TLS"),
            (Self::SASL, _) => f.write_str("AMQP 1.0 SASL"),
            (Self::AMQP_091, _) => f.write_str("AMQP 0-9-1"),
            // Older versions used the four bytes in other ways.
            (_, [1, 1, 0, minor] | [1, 1, minor @ 8, 0]) => write!(f, "AMQP 0-{minor}"),
            (_, [id, major, minor, revision]) => {
                write!(f, "AMQP {major}.{minor}.{revision} with protocol id {id}")
            }
        }
    }
}

impl fmt::Debug for ProtocolHeader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What a peer's first bytes look like.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preamble {
    /// An AMQP protocol header of any id and version.
    Header(ProtocolHeader),
    /// A TLS record: a hello, or an alert about what we sent.
    TlsRecord,
    /// An HTTP request or response.
    Http,
    /// Anything else. Holds the bytes that had arrived, up to eight.
    Other(Box<[u8]>),
    /// A header of the PROXY protocol, version 1 or 2, by which a load balancer names the client.
    Proxy,
}

impl Preamble {
    /// Classifies the start of a stream, or returns `None` if that takes more bytes.
    ///
    /// It decides as early as it can, because a TLS alert has only seven bytes. Eight bytes are
    /// always enough.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        const HTTP: [&[u8]; 7] =
            [b"HTTP/", b"GET ", b"HEAD ", b"POST ", b"PUT ", b"OPTIONS ", b"CONNECT "];
        const PROXY: [&[u8]; 2] = [b"PROXY ", b"\r\n\r\n\0\r\nQ"];

        match *bytes {
            [b'A', b'M', b'Q', b'P', id, major, minor, revision, ..] => {
                Some(Self::Header(ProtocolHeader([id, major, minor, revision])))
            }
            [0x14..=0x17, 3, ..] => Some(Self::TlsRecord),
            [0x14..=0x17] | [b'A', b'M', b'Q', b'P', ..] => None,
            _ if ProtocolHeader::MAGIC.starts_with(bytes) => None,
            _ if HTTP.iter().any(|word| bytes.starts_with(word)) => Some(Self::Http),
            _ if PROXY.iter().any(|word| bytes.starts_with(word)) => Some(Self::Proxy),
            _ if HTTP.iter().chain(&PROXY).any(|word| word.starts_with(bytes)) => None,
            _ => {
                let shown = &bytes[..bytes.len().min(ProtocolHeader::LEN)];
                Some(Self::Other(shown.into()))
            }
        }
    }
}

impl fmt::Display for Preamble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(header) => write!(f, "the protocol header of {header}"),
            Self::TlsRecord => f.write_str("a TLS record"),
            Self::Http => f.write_str("HTTP"),
            Self::Proxy => f.write_str("a PROXY protocol header"),
            Self::Other(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
        }
    }
}
