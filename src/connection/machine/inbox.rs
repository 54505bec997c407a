//! Frames that wait for a reader.

use std::{collections::VecDeque, fmt, mem};

use bytes::{Buf, BytesMut};

use crate::{
    codec::{FrameError, envelope},
    connection::frame::{Frame, performative},
};

/// A number of frames, and their size on the wire.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    frames: usize,
    bytes: usize,
}

impl Load {
    /// Estimates the heap use. Each frame counts its bytes, malloc's header, and two queue entries
    /// to allow for spare capacity.
    #[inline]
    pub(super) fn memory(self) -> usize {
        self.bytes + self.frames * (2 * size_of::<Received>() + 24)
    }

    #[inline]
    pub(super) fn on_the_wire(self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn add(&mut self, more: Self) {
        (self.frames, self.bytes) = (self.frames + more.frames, self.bytes + more.bytes);
    }

    #[inline]
    pub(super) fn remove(&mut self, less: Self) {
        (self.frames, self.bytes) = (self.frames - less.frames, self.bytes - less.bytes);
    }
}

/// A frame as received. The reader splits it into performative and payload, outside the connection's lock.
pub(crate) struct Received {
    /// The whole frame, with its header.
    pub(super) bytes: BytesMut,
    /// Where the body begins, in words of four bytes.
    pub(super) data_offset: u8,
    /// A copy of the channel in the frame's header, which saves a cache miss.
    pub(super) channel: u16,
    pub(super) performative_len: u32,
    pub(crate) descriptor: u8,
    /// The frame's sequence number on its connection.
    pub(crate) number: u64,
}

impl Received {
    #[inline]
    pub(super) fn load(&self) -> Load {
        Load { frames: 1, bytes: self.bytes.len() }
    }

    #[inline]
    pub(crate) fn body(&self) -> &[u8] {
        &self.bytes[4 * usize::from(self.data_offset)..]
    }

    #[inline]
    pub(crate) fn channel(&self) -> u16 {
        self.channel
    }

    #[inline]
    pub(crate) fn set_channel(&mut self, channel: u16) {
        if mem::replace(&mut self.channel, channel) != channel {
            self.bytes[6..8].copy_from_slice(&channel.to_be_bytes());
        }
    }

    /// Removes the bytes between the fixed header and the body. We have not checked them, and
    /// go-amqp would read them as the performative.
    #[inline]
    pub(super) fn drop_extended_header(&mut self) {
        let extra = 4 * usize::from(self.data_offset) - envelope::HEADER_LEN;
        if extra > 0 {
            self.bytes.copy_within(..envelope::HEADER_LEN, extra);
            self.bytes.advance(extra);
            let size = self.bytes.len() as u32;
            self.bytes[..4].copy_from_slice(&size.to_be_bytes());
            (self.bytes[4], self.data_offset) = (2, 2);
        }
    }

    /// Rewrites the `remote-channel` of a `begin`.
    pub(crate) fn set_remote_channel(&mut self, channel: u16) -> Result<(), FrameError> {
        let (old, payload) = self.body().split_at(self.performative_len as usize);
        let (new, mut bytes) = (performative::with_remote_channel(old, channel)?, BytesMut::new());
        let start = envelope::begin(&mut bytes, performative::FRAME_TYPE, self.channel());
        bytes.extend([&new, payload].concat());
        envelope::finish(&mut bytes, start, 0, u32::MAX as usize)?;
        (self.data_offset, self.bytes, self.performative_len) = (bytes[4], bytes, new.len() as u32);
        Ok(())
    }

    #[inline]
    pub(crate) fn into_frame(self) -> Frame {
        let mut payload = self.bytes.freeze();
        payload.advance(4 * usize::from(self.data_offset));
        Frame { performative: payload.split_to(self.performative_len as usize), payload }
    }
}

/// Shows sizes only, as [`Frame`] does.
impl fmt::Debug for Received {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let performative = self.performative_len as usize;
        write!(f, "Frame({performative} + {} bytes)", self.body().len() - performative)
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    frames: VecDeque<Received>,
    bytes: usize,
    /// How many frames at the front no longer share a read buffer. The frames after them still do.
    copied: usize,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.frames.len()
    }

    pub(super) fn load(&self) -> Load {
        Load { frames: self.len(), bytes: self.bytes }
    }

    pub(super) fn last(&self) -> Option<&Received> {
        self.frames.back()
    }

    /// Whether this queue exceeds `queue_size`. Small frames may exceed it until they take 32 KiB.
    #[inline]
    pub(super) fn is_over(&self, queue_size: usize) -> bool {
        self.len() > queue_size && self.load().on_the_wire() > 32 * 1024
    }

    #[inline]
    pub(super) fn push(&mut self, frame: Received) {
        self.bytes += frame.bytes.len();
        self.frames.push_back(frame);
    }

    /// Takes the first frame. The queue shrinks as it empties, and frees its memory with the last frame.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Received> {
        self.bytes -= self.frames.front()?.bytes.len();
        self.copied = self.copied.saturating_sub(1);
        if self.frames.len() == 1 {
            return mem::take(&mut self.frames).pop_front();
        }
        if self.frames.capacity() > 4 * self.len() + 32 {
            self.frames.shrink_to_fit();
        }
        self.frames.pop_front()
    }

    /// Copies each frame into its own allocation, so that the read buffers can be freed.
    pub(super) fn copy_out(&mut self) {
        for frame in self.frames.range_mut(self.copied..) {
            frame.bytes = BytesMut::from(&frame.bytes[..]);
        }
        self.copied = self.len();
    }

    /// Like `copy_out`, but skips the copy if the frames nearly fill a read buffer of `size` bytes.
    pub(super) fn copy_out_if_sparse(&mut self, size: usize) {
        let borrowed: usize = self.frames.range(self.copied..).map(|frame| frame.bytes.len()).sum();
        if borrowed < size - size / 8 {
            self.copy_out();
        }
        self.copied = self.len();
    }

    /// Whether the last frame is the only one of this queue that still shares a read buffer.
    pub(super) fn has_begun_to_borrow(&self) -> bool {
        self.len() == self.copied + 1
    }
}
