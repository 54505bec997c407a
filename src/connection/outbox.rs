//! Frames that wait to be written.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::performative::FRAME_TYPE;
use crate::codec::{FrameError, envelope};

/// Endpoints wait while this much is queued.
const CAPACITY: usize = 128 * 1024;
/// Below this, copying a payload is cheaper than giving it a slice of its own.
const COPY_BELOW: usize = 2048;

#[derive(Default)]
pub(super) struct Outbox {
    chunks: VecDeque<Bytes>,
    tail: BytesMut,
    len: usize,
    /// Sessions of the peer that we turned away, for which no sender waited.
    pub(super) replies: usize,
}

impl Outbox {
    pub(super) fn push_raw(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
        self.len += bytes.len();
    }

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
        self.len += self.tail.len() - start + payload.len();
        match payload.len() {
            ..COPY_BELOW => self.tail.extend_from_slice(payload),
            _ => self.chunks.extend([self.tail.split().freeze(), payload.clone()]),
        }
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn is_full(&self) -> bool {
        self.len >= CAPACITY
    }

    /// Whether a peer that does not read has drawn so many replies that we should stop reading too.
    pub(super) fn is_flooded(&self) -> bool {
        self.replies > 1024
    }

    pub(super) fn take(&mut self, into: &mut VecDeque<Bytes>) {
        into.append(&mut self.chunks);
        into.extend((!self.tail.is_empty()).then(|| self.tail.split().freeze()));
        (self.len, self.replies) = (0, 0);
    }
}
