//! Takes the payload out of WebSocket frames as it arrives:
//! <https://www.rfc-editor.org/rfc/rfc6455#section-5>
//!
//! The decoder buffers at most one frame header and two control payloads, however large a message
//! is.

use std::{
    io::{self, Cursor},
    mem,
};

use tokio_tungstenite::tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Control, Data, OpCode},
};

pub(super) const MAX_HEADER_LEN: usize = 14;
const BLOCK_LEN: usize = 128;
const MAX_CONTROL_LEN: u64 = 125;

pub(super) struct Decoder {
    /// Only a client masks its frames.
    expects_mask: bool,
    pub(super) max_message_size: u64,
    /// The first bytes of a header whose rest has not arrived.
    partial_header: Vec<u8>,
    frame: Option<Frame>,
    /// The size so far of a fragmented message, until its final frame begins.
    open_message: Option<u64>,
    /// The payload so far of the current control frame.
    control: Vec<u8>,
    /// The payload of the latest ping, until the caller takes it to send a pong.
    pub(super) ping: Option<Vec<u8>>,
    /// The payload of the peer's close. Nothing is decoded after it.
    pub(super) close: Option<Vec<u8>>,
}

/// The frame whose payload is arriving.
struct Frame {
    opcode: OpCode,
    remaining: u64,
    /// The mask is kept rotated, so that its first byte applies to the next byte of the payload.
    mask: Option<[u8; 4]>,
}

pub(super) struct Decoded {
    /// How many bytes of payload now stand at the start of the buffer.
    pub(super) payload_len: usize,
    /// The offset of a frame header that is not acceptable, and why. The bytes from there on are
    /// unchanged, and can be decoded again.
    pub(super) failure: Option<(usize, io::Error)>,
}

impl Decoder {
    pub(super) fn new(expects_mask: bool, max_message_size: u64) -> Self {
        Self {
            expects_mask,
            max_message_size,
            partial_header: Vec::new(),
            frame: None,
            open_message: None,
            control: Vec::new(),
            ping: None,
            close: None,
        }
    }

    /// Decodes the next bytes of the stream in place.
    pub(super) fn decode(&mut self, bytes: &mut [u8]) -> Decoded {
        let (mut at, mut payload_len) = (0, 0);
        while at < bytes.len() && self.close.is_none() {
            if self.frame.is_none() {
                match self.read_header(&bytes[at..]) {
                    Ok(len) => at += len,
                    Err(error) => return Decoded { payload_len, failure: Some((at, error)) },
                }
            }
            let Some(frame) = &mut self.frame else { break };
            let len = frame.remaining.min((bytes.len() - at) as u64) as usize;
            match &mut frame.mask {
                Some(mask) => {
                    move_unmasked(&mut bytes[payload_len..at + len], at - payload_len, *mask);
                    mask.rotate_left(len % 4);
                }
                None => bytes.copy_within(at..at + len, payload_len),
            }
            match frame.opcode {
                OpCode::Control(_) => self.control.extend_from_slice(&bytes[payload_len..][..len]),
                OpCode::Data(_) => payload_len += len,
            }
            (at, frame.remaining) = (at + len, frame.remaining - len as u64);
            if let Some(frame) = self.frame.take_if(|frame| frame.remaining == 0) {
                let control = mem::take(&mut self.control);
                match frame.opcode {
                    OpCode::Control(Control::Ping) => self.ping = Some(control),
                    OpCode::Control(Control::Close) => self.close = Some(control),
                    _ => {}
                }
            }
        }
        Decoded { payload_len, failure: None }
    }

    /// Begins a frame if `bytes` complete its header. Returns how many of them it has used.
    fn read_header(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mut whole, known) = ([0; MAX_HEADER_LEN], self.partial_header.len());
        let new = &bytes[..bytes.len().min(MAX_HEADER_LEN - known)];
        whole[..known].copy_from_slice(&self.partial_header);
        whole[known..known + new.len()].copy_from_slice(new);
        let mut cursor = Cursor::new(&whole[..known + new.len()]);
        let Some((header, len)) = FrameHeader::parse(&mut cursor).map_err(invalid)? else {
            self.partial_header.extend_from_slice(new);
            return Ok(new.len());
        };
        self.begin_frame(&header, len)?;
        self.partial_header.clear();
        Ok(cursor.position() as usize - known)
    }

    /// Validates a frame header, and starts the frame. On failure the decoder's state is unchanged.
    fn begin_frame(&mut self, header: &FrameHeader, len: u64) -> io::Result<()> {
        if header.rsv1 || header.rsv2 || header.rsv3 {
            return Err(invalid("a WebSocket frame uses an extension that was not agreed"));
        }
        if header.mask.is_some() != self.expects_mask {
            return Err(invalid(
                "a WebSocket frame must be masked if, and only if, a client sends it",
            ));
        }
        match (header.opcode, self.open_message) {
            (OpCode::Control(_), _) if header.is_final && len <= MAX_CONTROL_LEN => {}
            (OpCode::Control(_), _) => {
                return Err(invalid("a WebSocket control frame is fragmented, or too large"));
            }
            (OpCode::Data(Data::Text), _) => {
                return Err(invalid("a WebSocket message is text, and AMQP is binary"));
            }
            (OpCode::Data(Data::Binary), None) | (OpCode::Data(Data::Continue), Some(_)) => {
                let (size, limit) =
                    (len.saturating_add(self.open_message.unwrap_or(0)), self.max_message_size);
                if size > limit {
                    return Err(invalid(format!(
                        "a WebSocket message of {size} bytes is too large: the limit is {limit}"
                    )));
                }
                self.open_message = (!header.is_final).then_some(size);
            }
            (OpCode::Data(_), _) => {
                return Err(invalid("the fragments of a WebSocket message are out of order"));
            }
        }
        self.frame = Some(Frame { opcode: header.opcode, remaining: len, mask: header.mask });
        Ok(())
    }
}

/// Unmasks `bytes[gap..]`, and moves it to the start of `bytes`.
fn move_unmasked(bytes: &mut [u8], gap: usize, mask: [u8; 4]) {
    let mut at = 0;
    while let Some(block) = bytes[at + gap..].first_chunk() {
        let block = masked(block, mask);
        bytes[at..at + BLOCK_LEN].copy_from_slice(&block);
        at += BLOCK_LEN;
    }
    for at in at..bytes.len() - gap {
        bytes[at] = bytes[at + gap] ^ mask[at % 4];
    }
}

/// Masks or unmasks one block. The compiler does that in vector registers, so copying and masking
/// take one pass over memory.
#[inline]
pub(super) fn masked(block: &[u8; BLOCK_LEN], mask: [u8; 4]) -> [u8; BLOCK_LEN] {
    let mut block = *block;
    for word in block.as_chunks_mut().0 {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
    }
    block
}

pub(super) fn invalid(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.to_string())
}
