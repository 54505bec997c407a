use std::io;

use super::Preamble;

/// The error of a codec.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CodecError {
    /// The bytes, or the frame to be written, break the protocol's rules.
    #[error(transparent)]
    Frame(#[from] FrameError),
    /// The transport under a `Framed` failed. The codec itself never returns this.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl CodecError {
    /// Returns `frame`, or an error if the stream has ended with an incomplete frame in `rest`.
    pub(crate) fn at_eof<T>(frame: Option<T>, rest: &[u8]) -> Result<Option<T>, Self> {
        match frame {
            None if !rest.is_empty() => Err(FrameError::Incomplete.into()),
            frame => Ok(frame),
        }
    }
}

/// Why a frame could not be read or written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// The stream does not begin with an AMQP protocol header.
    #[error("expected an AMQP protocol header, got {0}")]
    NoHeader(Preamble),
    /// A protocol header stands where a frame should.
    #[error("unexpected protocol header in place of a frame")]
    UnexpectedHeader,
    /// The stream ended inside a header or a frame.
    #[error("the stream ended in the middle of a frame")]
    Incomplete,
    /// The size field is less than the frame's own header.
    #[error("frame size {0} is too small: the frame header alone takes 8 bytes")]
    TooSmall(usize),
    /// The frame is larger than the limit for its direction.
    #[error("frame size {size} exceeds the limit of {limit} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// The size of the frame.
        size: usize,
        /// The largest size allowed.
        limit: usize,
    },
    /// The data offset points into the frame header or past the end of the frame.
    #[error(
        "invalid data offset (doff) {0}: the body would begin inside the frame header or past the frame's size"
    )]
    BadOffset(u8),
    /// The frame belongs to another layer.
    #[error("wrong frame type {found}: expected type {expected}")]
    #[non_exhaustive]
    WrongType {
        /// The type code of the frame.
        found: u8,
        /// The type code of this layer.
        expected: u8,
    },
    /// A SASL frame has no body.
    #[error("empty frame: a SASL frame must have a body")]
    Empty,
    /// The body is not one that this layer defines.
    #[error("unknown descriptor: the frame body is not a performative of this layer")]
    UnknownDescriptor,
    /// A value's format code is not in the type system.
    #[error("unknown type: invalid format code {0:#04x}")]
    UnknownType(u8),
    /// A value is longer than what holds it.
    #[error("truncated value: its size runs past the end of the list or frame that holds it")]
    Truncated,
    /// A list, map or array claims more elements than its bytes can hold.
    #[error("element count {0} is more than the size of the list, map or array can hold")]
    BadCount(usize),
    /// Bytes follow the last value.
    #[error("extra trailing bytes after the last value of a list or frame body")]
    TrailingBytes,
    /// The named mandatory field is omitted or null.
    #[error("the mandatory field {0} is missing")]
    MissingField(&'static str),
    /// The named field holds a value of another type.
    #[error("the field {0} has the wrong type")]
    WrongFieldType(&'static str),
    /// The named field is not UTF-8.
    #[error("{0} is not valid UTF-8")]
    InvalidText(&'static str),
    /// The server's list of mechanisms is omitted, null or empty.
    #[error("empty offer: no mechanisms are named, and that list is mandatory")]
    EmptyOffer,
    /// Values nest deeper than the given limit.
    #[error("values nest deeper than the limit of {0}")]
    TooDeep(usize),
    /// There are more values than the given limit.
    #[error("more values than the limit of {0}")]
    TooManyValues(usize),
    /// Another rule is broken; the text says which.
    #[error("{0}")]
    Invalid(&'static str),
}
