//! The frame layout that SASL and AMQP frames share (AMQP 1.0, section 2.3.1).

use bytes::{BufMut, BytesMut};

use super::{FrameError, ProtocolHeader};

/// The frame size that every peer must accept.
pub(crate) const MIN_MAX_FRAME_SIZE: usize = 512;
pub(crate) const HEADER_LEN: usize = 8;

/// The size, body offset and channel of one complete frame.
pub(crate) struct Envelope {
    pub(crate) size: usize,
    pub(crate) body_start: usize,
    #[cfg_attr(not(feature = "connection"), expect(dead_code))]
    pub(crate) channel: u16,
}

impl Envelope {
    /// Validates the header of the frame at the front of `src`, as far as it has arrived. Returns
    /// `None` until the whole frame is there.
    #[inline]
    pub(crate) fn peek(src: &[u8], kind: u8, limit: usize) -> Result<Option<Self>, FrameError> {
        let Some((size, rest)) = src.split_first_chunk() else {
            return Ok(None);
        };
        let size = match u32::from_be_bytes(*size) as usize {
            size @ ..HEADER_LEN => return Err(FrameError::TooSmall(size)),
            size if size <= limit => size,
            _ if size == ProtocolHeader::MAGIC => return Err(FrameError::UnexpectedHeader),
            size => return Err(FrameError::TooLarge { size, limit }),
        };
        let &[offset, found, high, low, ..] = rest else {
            return Ok(None);
        };
        let body_start = usize::from(offset) * 4;
        if !(HEADER_LEN..=size).contains(&body_start) {
            return Err(FrameError::BadOffset(offset));
        }
        if found != kind {
            return Err(FrameError::WrongType { found, expected: kind });
        }
        let channel = u16::from_be_bytes([high, low]);
        Ok((src.len() >= size).then_some(Self { size, body_start, channel }))
    }
}

/// Appends a frame header, with the size left for [`finish`], and returns where it starts.
#[inline]
pub(crate) fn begin(dst: &mut BytesMut, kind: u8, channel: u16) -> usize {
    let start = dst.len();
    let [high, low] = channel.to_be_bytes();
    dst.put_slice(&[0, 0, 0, 0, 2, kind, high, low]);
    start
}

/// Fills in the size of the frame that begins at `start`. `following` counts payload bytes that are
/// written separately, after `dst`. A frame over `limit` is removed from `dst` again.
#[inline]
pub(crate) fn finish(
    dst: &mut BytesMut,
    start: usize,
    following: usize,
    limit: usize,
) -> Result<(), FrameError> {
    let size = (dst.len() - start).saturating_add(following);
    let limit = limit.min(u32::MAX as usize);
    if size > limit {
        crate::secret::truncate(dst, start);
        return Err(FrameError::TooLarge { size, limit });
    }
    dst[start..start + 4].copy_from_slice(&(size as u32).to_be_bytes());
    Ok(())
}
