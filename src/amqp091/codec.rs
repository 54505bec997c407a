use bytes::{Buf, BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};
use zeroize::Zeroize;

use super::{Frame, method, table::write_sized};
use crate::{
    codec::{CodecError, DEFAULT_MAX_FRAME_SIZE, FrameError, ProtocolHeader, reader::Reader},
    secret,
};

const METHOD: u8 = 1;
const HEARTBEAT: u8 = 8;
const FRAME_END: u8 = 0xce;
/// The type, channel and size before a frame's body, and the byte after it.
const OVERHEAD: usize = 8;
const FRAME_MIN_SIZE: usize = 4096;

/// Reads and writes [`Frame`]s. Only the first thing read may be a protocol header, and every
/// decoding error is final.
///
/// The codec zeroizes each frame that it reads from your buffer. It does not zeroize the frames
/// that it writes.
#[derive(Clone, Debug)]
pub struct Codec {
    max_frame_size: usize,
    strict: bool,
    started: bool,
}

impl Codec {
    /// A codec with the default limit.
    pub fn new() -> Self {
        Self { max_frame_size: DEFAULT_MAX_FRAME_SIZE, strict: false, started: false }
    }

    /// Sets the largest frame to read, checked before it is buffered. The default is 64 KiB; less
    /// than 4096 counts as 4096.
    #[must_use]
    pub fn max_frame_size(mut self, bytes: usize) -> Self {
        self.max_frame_size = bytes.max(FRAME_MIN_SIZE);
        self
    }

    /// Limits frames in both directions to the standard's 4096 bytes. Off by default.
    #[must_use]
    pub fn strict(mut self, strict: bool) -> Self {
        self.strict = strict;
        self
    }

    fn check_size(&self, size: usize, relaxed: usize) -> Result<(), FrameError> {
        let limit = if self.strict { FRAME_MIN_SIZE } else { relaxed };
        if size > limit { Err(FrameError::TooLarge { size, limit }) } else { Ok(()) }
    }

    /// Like `decode`, but a frame for which `leave` is true stays in `src`.
    pub(super) fn read(
        &mut self,
        src: &mut BytesMut,
        leave: fn(&Frame) -> bool,
    ) -> Result<Option<Frame>, FrameError> {
        let (kind, channel, size) = match src[..] {
            [METHOD | HEARTBEAT, _, _, a, b, c, d, ..] => {
                (src[0], [src[1], src[2]], u32::from_be_bytes([a, b, c, d]))
            }
            [] | [METHOD | HEARTBEAT, ..] => return Ok(None),
            [found, ..] if self.started => {
                return Err(FrameError::WrongType { found, expected: METHOD });
            }
            _ => {
                let header = ProtocolHeader::decode(src)?;
                self.started = header.is_some();
                return Ok(header.map(Frame::Header));
            }
        };
        let size = (size as usize).saturating_add(OVERHEAD);
        self.check_size(size, self.max_frame_size)?;
        if channel != [0, 0] {
            return Err(FrameError::Invalid("a frame of the connection is not on channel 0"));
        }
        let frame = match (src.get(OVERHEAD - 1..size), kind) {
            (None, _) => return Ok(None),
            (Some([FRAME_END]), HEARTBEAT) => Frame::Heartbeat,
            (Some([body @ .., FRAME_END]), METHOD) => method::read(Reader(body))?,
            _ => {
                return Err(FrameError::Invalid(
                    "the frame does not end with 0xce where its size and type say",
                ));
            }
        };
        self.started = true;
        if !leave(&frame) {
            src[..size].zeroize();
            src.advance(size);
        }
        Ok(Some(frame))
    }

    pub(super) fn write(&self, frame: &Frame, dst: &mut BytesMut) -> Result<(), FrameError> {
        if let Frame::Header(header) = frame {
            dst.put_slice(&header.to_bytes());
            return Ok(());
        }
        // Build the frame in a separate buffer. A failure then leaves `dst` unchanged, and `dst`
        // grows only through `secret::reserve`, which zeroizes the old copy.
        let kind = if matches!(frame, Frame::Heartbeat) { HEARTBEAT } else { METHOD };
        let mut bytes = BytesMut::from(&[kind, 0, 0][..]);
        let written = write_sized(&mut bytes, |body| method::write(frame, body))
            .and_then(|()| self.check_size(bytes.len() + 1, u32::MAX as usize));
        if written.is_ok() {
            secret::reserve(dst, bytes.len() + 1);
            dst.put_slice(&bytes);
            dst.put_u8(FRAME_END);
        }
        secret::truncate(&mut bytes, 0);
        written
    }
}

/// For the code that passes lapin's frames on, and adds or removes one of its own.
#[cfg(feature = "lapin")]
impl Codec {
    /// The length of a frame's type, channel and size.
    pub(crate) const HEADER_LEN: usize = OVERHEAD - 1;

    pub(crate) fn encode_one(frame: &Frame) -> Result<crate::Secret, crate::Error> {
        let mut bytes = BytesMut::new();
        Self::new().write(frame, &mut bytes).map_err(crate::Error::Unsendable)?;
        Ok(crate::Secret::from_buffer(bytes))
    }

    /// Returns the whole size of the frame, of any type and channel, whose header begins `src`.
    pub(crate) fn frame_size(src: &[u8]) -> Option<usize> {
        let [_, _, _, a, b, c, d, ..] = *src else { return None };
        Some((u32::from_be_bytes([a, b, c, d]) as usize).saturating_add(OVERHEAD))
    }

    /// Returns the size of the next frame, and the frame itself if it is a valid method of channel 0.
    /// Returns `None` if that takes more bytes. The frame stays in `src`.
    pub(crate) fn peek(src: &mut BytesMut) -> Option<(usize, Option<Frame>)> {
        let size = Self::frame_size(src)?;
        if !src.starts_with(&[METHOD, 0, 0]) {
            return Some((size, None));
        }
        Some((size, Self::new().read(src, |_| true).transpose()?.ok()))
    }
}

impl Default for Codec {
    fn default() -> Self {
        Self::new()
    }
}

impl Decoder for Codec {
    type Item = Frame;
    type Error = CodecError;

    fn decode(&mut self, src: &mut BytesMut) -> Result<Option<Frame>, CodecError> {
        Ok(self.read(src, |_| false)?)
    }

    fn decode_eof(&mut self, src: &mut BytesMut) -> Result<Option<Frame>, CodecError> {
        CodecError::at_eof(self.decode(src)?, src)
    }
}

impl Encoder<Frame> for Codec {
    type Error = CodecError;

    fn encode(&mut self, frame: Frame, dst: &mut BytesMut) -> Result<(), CodecError> {
        self.encode(&frame, dst)
    }
}

impl Encoder<&Frame> for Codec {
    type Error = CodecError;

    fn encode(&mut self, frame: &Frame, dst: &mut BytesMut) -> Result<(), CodecError> {
        Ok(self.write(frame, dst)?)
    }
}
