//! Encodes and decodes SASL frames. Use this only if you drive the negotiation yourself.
//!
//! ```
//! use amqp_sasl::codec::{Frame, ProtocolHeader, SaslCodec, SaslMechanisms};
//! use bytes::BytesMut;
//! use tokio_util::codec::{Decoder, Encoder};
//!
//! let (mut codec, mut wire) = (SaslCodec::new(), BytesMut::new());
//! let offer = Frame::Mechanisms(SaslMechanisms::new(["PLAIN", "ANONYMOUS"]));
//! codec.encode(&Frame::Header(ProtocolHeader::SASL), &mut wire)?;
//! codec.encode(&offer, &mut wire)?;
//!
//! assert_eq!(codec.decode(&mut wire)?, Some(Frame::Header(ProtocolHeader::SASL)));
//! assert_eq!(codec.decode(&mut wire)?, Some(offer));
//! # Ok::<(), amqp_sasl::codec::CodecError>(())
//! ```

pub(crate) mod envelope;
mod error;
mod frame;
mod header;
mod offer;
pub(crate) mod reader;
mod sasl;
pub(crate) mod table;
pub(crate) mod writer;

pub use error::{CodecError, FrameError};
pub(crate) use frame::FrameRef;
pub use frame::{Frame, SaslCode, SaslInit, SaslOutcome};
pub use header::{Preamble, ProtocolHeader};
pub use offer::SaslMechanisms;
pub use sasl::SaslCodec;

/// The default limit on a frame from an unauthenticated peer.
pub(crate) const DEFAULT_MAX_FRAME_SIZE: usize = 64 * 1024;
