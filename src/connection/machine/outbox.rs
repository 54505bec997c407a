//! Frames that wait to be written.

use std::{collections::VecDeque, mem};

use bytes::{Bytes, BytesMut};

use crate::{
    codec::{FrameError, envelope},
    connection::frame::performative::FRAME_TYPE,
};

/// Senders wait while this much is queued.
pub(super) const OUTBOX_BYTES: usize = 128 * 1024;

/// A payload below this size is copied, which is cheaper than a separate slice in a vectored write.
const COPY_BELOW: usize = 2048;

#[derive(Default)]
pub(super) struct Outbox {
    chunks: VecDeque<Bytes>,
    tail: BytesMut,
    /// How many bytes have been queued since the start.
    pub(super) position: u64,
    /// How many bytes have been handed to the task since the start.
    taken: u64,
    /// How many rejections of the peer's sessions are queued. These are queued without waiting for room.
    pub(super) replies: usize,
}

impl Outbox {
    /// Queues a relayed frame. Frames that are adjacent in the read buffer are joined without a copy.
    /// A short run of frames is copied, because it would keep a whole read buffer alive.
    #[inline]
    pub(super) fn push_received(&mut self, frame: BytesMut) {
        const LONG_RUN: usize = 32 * 1024;

        self.position += frame.len() as u64;
        if self.tail.as_ptr_range().end != frame.as_ptr() && self.tail.len() >= LONG_RUN {
            self.chunks.push_back(mem::take(&mut self.tail).freeze());
        }
        self.tail.unsplit(frame);
    }

    pub(super) fn push_raw(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
        self.position += bytes.len() as u64;
    }

    #[inline]
    pub(super) fn push(
        &mut self,
        channel: u16,
        performative: &[u8],
        payload: &Bytes,
        limit: usize,
    ) -> Result<(), FrameError> {
        let start = envelope::begin(&mut self.tail, FRAME_TYPE, channel);
        self.tail.extend_from_slice(performative);
        envelope::finish(&mut self.tail, start, payload.len(), limit)?;
        self.position += (self.tail.len() - start + payload.len()) as u64;
        if payload.len() < COPY_BELOW {
            self.tail.extend_from_slice(payload);
        } else {
            self.chunks.extend([self.tail.split().freeze(), payload.clone()]);
        }
        Ok(())
    }

    /// Whether too many rejections are queued for a peer that does not read them. We then stop
    /// reading.
    pub(super) fn is_flooded(&self) -> bool {
        self.replies > 1024
    }

    /// Takes everything that is queued, as one batch.
    pub(super) fn take(&mut self) -> Option<Batch> {
        let empty = Self { position: self.position, taken: self.position, ..Self::default() };
        let Self { mut chunks, tail, position, .. } = mem::replace(self, empty);
        if !tail.is_empty() {
            chunks.push_back(tail.freeze());
        }
        (!chunks.is_empty()).then_some(Batch { chunks, end: position })
    }

    pub(super) fn is_overfull(&self) -> bool {
        (self.position - self.taken) as usize >= 2 * OUTBOX_BYTES
    }

    #[inline]
    pub(super) fn room(&self) -> usize {
        OUTBOX_BYTES.saturating_sub((self.position - self.taken) as usize)
    }
}

/// The bytes that were taken from the outbox at one time.
pub(crate) struct Batch {
    pub(crate) chunks: VecDeque<Bytes>,
    /// The position in the outgoing stream of the batch's end.
    pub(crate) end: u64,
}

pub(crate) enum Written {
    Nothing,
    Part,
    /// The batch that ends at this position is written and flushed.
    Flushed(u64),
}
