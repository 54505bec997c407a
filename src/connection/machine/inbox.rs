//! Frames that wait for a reader.

use std::{collections::VecDeque, fmt, mem};

use bytes::Bytes;

use crate::{
    codec::{FrameError, envelope::HEADER_LEN},
    connection::frame::{Frame, performative},
};

/// So many frames, with bodies of so many bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    frames: usize,
    bytes: usize,
}

impl Load {
    /// A queue is often half empty, and an allocation has a header.
    #[inline]
    pub(super) fn memory(self) -> usize {
        self.bytes + self.frames * (2 * size_of::<Body>() + 32)
    }

    #[inline]
    pub(super) fn on_the_wire(self) -> usize {
        self.bytes + self.frames * HEADER_LEN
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

/// A frame as it came. Its reader splits it, outside the connection's lock.
pub(crate) struct Body {
    pub(crate) bytes: Bytes,
    pub(crate) performative_len: u32,
    pub(crate) channel: u16,
    pub(crate) descriptor: u8,
    /// Its place among all of the connection's frames.
    pub(crate) number: u64,
}

impl Body {
    #[inline]
    pub(super) fn load(&self) -> Load {
        Load { frames: 1, bytes: self.bytes.len() }
    }

    /// For a `begin`.
    pub(crate) fn set_remote_channel(&mut self, channel: u16) -> Result<(), FrameError> {
        let (old, payload) = self.bytes.split_at(self.performative_len as usize);
        let new = performative::with_remote_channel(old, channel)?;
        (self.bytes, self.performative_len) = ([&new, payload].concat().into(), new.len() as u32);
        Ok(())
    }

    #[inline]
    pub(crate) fn into_frame(mut self) -> Frame {
        let performative = self.bytes.split_to(self.performative_len as usize);
        Frame { performative, payload: self.bytes }
    }
}

/// Shows sizes only, as [`Frame`] does.
impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Self { bytes: self.bytes.clone(), ..*self }.into_frame().fmt(f)
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    frames: VecDeque<Body>,
    bytes: usize,
    /// How many at the front have memory of their own, or fill a read buffer. The rest share one.
    copied: usize,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.frames.len()
    }

    pub(super) fn load(&self) -> Load {
        Load { frames: self.len(), bytes: self.bytes }
    }

    pub(super) fn last(&self) -> Option<&Body> {
        self.frames.back()
    }

    /// The meaning of `queue_size`.
    #[inline]
    pub(super) fn is_over(&self, queue_size: usize) -> bool {
        self.len() > queue_size && self.load().on_the_wire() > 32 * 1024
    }

    #[inline]
    pub(super) fn push(&mut self, frame: Body) {
        self.bytes += frame.bytes.len();
        self.frames.push_back(frame);
    }

    /// The queue's memory follows its frames, and is freed with the last.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Body> {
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

    /// Lets go of the read buffers.
    pub(super) fn copy_out(&mut self) {
        for frame in self.frames.range_mut(self.copied..) {
            frame.bytes = Bytes::copy_from_slice(&frame.bytes);
        }
        self.copied = self.len();
    }

    /// The same, unless its frames are nearly all that was read into those: `size` bytes.
    pub(super) fn copy_out_if_sparse(&mut self, size: usize) {
        let borrowed: usize = self.frames.range(self.copied..).map(|frame| frame.bytes.len()).sum();
        if borrowed < size - size / 8 {
            self.copy_out();
        }
        self.copied = self.len();
    }

    /// Whether the last frame is the only one in a read buffer.
    pub(super) fn has_begun_to_borrow(&self) -> bool {
        self.len() == self.copied + 1
    }
}
