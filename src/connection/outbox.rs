//! Frames that wait to be written.

use std::{collections::VecDeque, mem};

use bytes::{Bytes, BytesMut};

use super::{output::Batch, performative::FRAME_TYPE};
use crate::codec::{FrameError, envelope};

/// Below this, copying a payload is cheaper than giving it a slice of its own.
const COPY_BELOW: usize = 2048;

#[derive(Default)]
pub(super) struct Outbox {
    chunks: VecDeque<Bytes>,
    tail: BytesMut,
    /// The bytes that have ever been queued.
    pub(super) position: u64,
    /// What the frames here took of the senders' room.
    pub(super) room: usize,
    /// Sessions of the peer that we turned away, for which no sender waited.
    pub(super) replies: usize,
}

impl Outbox {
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

    /// Whether a peer that does not read has drawn so many replies that we should stop reading too.
    pub(super) fn is_flooded(&self) -> bool {
        self.replies > 1024
    }

    /// Hands over all that waits, buffers included.
    pub(super) fn take(&mut self) -> Option<Batch> {
        let empty = Self { position: self.position, ..Self::default() };
        let Self { mut chunks, tail, position, room, .. } = mem::replace(self, empty);
        if !tail.is_empty() {
            chunks.push_back(tail.freeze());
        }
        (!chunks.is_empty()).then_some(Batch { chunks, end: position, room })
    }
}
