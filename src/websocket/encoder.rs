//! Puts the bytes that we send into WebSocket frames, and holds those until they are written.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{BufMut, BytesMut};
use tokio::io::AsyncWrite;
use tokio_tungstenite::tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Data, OpCode},
};
use zeroize::Zeroize;

use super::decoder::{MAX_HEADER_LEN, invalid, masked};
use crate::{codec::ProtocolHeader, secret};

/// protonj2 drops the connection at a frame of 64 KiB, and Qpid JMS at one over its max-frame-size.
const MAX_PAYLOAD_LEN: usize = 16 * 1024;

/// Fills a buffer with unpredictable bytes, for the masks of a client's frames.
pub(super) type FillRandom = fn(&mut [u8]) -> io::Result<()>;

pub(super) struct Encoder {
    /// `None` on a server, which does not mask its frames.
    fill_random: Option<FillRandom>,
    /// Random masks are fetched in batches, since each fetch is a system call.
    masks: Vec<[u8; 4]>,
    /// How many bytes may wait to be written.
    pub(super) capacity: usize,
    frames: BytesMut,
    written: usize,
    /// The current write began with the SASL header, so it may also contain a pipelined AMQP
    /// header.
    header_is_due: bool,
}

impl Encoder {
    pub(super) fn new(fill_random: Option<FillRandom>, capacity: usize) -> Self {
        Self {
            fill_random,
            masks: Vec::new(),
            capacity,
            frames: BytesMut::new(),
            written: 0,
            header_is_due: false,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.frames.len() >= self.capacity
    }

    /// Queues as much of `bytes` as there is room for, in binary messages. Returns how much that is.
    pub(super) fn push_data(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let room = self.capacity.saturating_sub(self.frames.len());
        let len = self.len_to_boundary(bytes, room);
        for payload in bytes[..len].chunks(MAX_PAYLOAD_LEN) {
            self.push_frame(OpCode::Data(Data::Binary), payload)?;
        }
        if let Some(id) = bytes.strip_prefix(b"AMQP").and_then(<[u8]>::first) {
            self.header_is_due = *id == ProtocolHeader::SASL.id();
        }
        self.header_is_due &= len < bytes.len();
        Ok(len)
    }

    /// Returns how many of `bytes` to put in the next messages. AMQP's WebSocket binding requires
    /// each protocol header to be a message of its own.
    fn len_to_boundary(&self, bytes: &[u8], room: usize) -> usize {
        let (header, len) = (ProtocolHeader::AMQP.to_bytes(), bytes.len().min(room));
        if bytes.starts_with(b"AMQP") {
            return bytes.len().min(header.len());
        }
        if !self.header_is_due {
            return len;
        }
        bytes.windows(header.len()).take(len).position(|it| it == header).unwrap_or(len)
    }

    pub(super) fn push_frame(&mut self, opcode: OpCode, payload: &[u8]) -> io::Result<()> {
        let mask = self.next_mask()?;
        let needed = MAX_HEADER_LEN + payload.len();
        if self.frames.capacity() - self.frames.len() < needed {
            let growth = needed.max(self.frames.len());
            secret::reserve(&mut self.frames, growth);
        }
        let header = FrameHeader { opcode, mask, ..FrameHeader::default() };
        header.format(payload.len() as u64, &mut (&mut self.frames).writer()).map_err(invalid)?;
        let Some(mask) = mask else {
            self.frames.extend_from_slice(payload);
            return Ok(());
        };
        let (blocks, rest) = payload.as_chunks();
        for block in blocks {
            self.frames.extend_from_slice(&masked(block, mask));
        }
        self.frames.extend(rest.iter().zip(mask.into_iter().cycle()).map(|(byte, key)| byte ^ key));
        Ok(())
    }

    fn next_mask(&mut self) -> io::Result<Option<[u8; 4]>> {
        if let Some(fill_random) = self.fill_random.filter(|_| self.masks.is_empty()) {
            let mut masks = vec![[0; 4]; 32];
            fill_random(masks.as_flattened_mut())?;
            self.masks = masks;
        }
        Ok(self.masks.pop())
    }

    /// Writes all that is queued.
    pub(super) fn poll_drain(
        &mut self,
        io: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while self.written < self.frames.len() {
            match ready!(Pin::new(&mut *io).poll_write(cx, &self.frames[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                len => self.written += len,
            }
        }
        // Wipe a client's frames, which may hold its credentials. A full buffer is bulk data, so it
        // is wiped only on drop. `fill` is enough here: the buffer stays in use, so the compiler
        // keeps the write.
        if self.fill_random.is_some() && !self.is_full() {
            self.frames.fill(0);
        }
        self.frames.clear();
        self.written = 0;
        Poll::Ready(Ok(()))
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        self.frames.clear();
        self.frames.spare_capacity_mut().zeroize();
    }
}
