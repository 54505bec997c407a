//! Frames that wait for an endpoint's reader.

use std::{collections::VecDeque, fmt, mem};

use bytes::Bytes;

use super::Frame;

/// A frame as it came. Its reader splits it, outside the connection's lock.
pub(super) struct Body {
    pub(super) bytes: Bytes,
    pub(super) performative_len: usize,
}

impl Body {
    /// Roughly the memory that it takes in a queue.
    fn weight(&self) -> usize {
        size_of::<Self>() + self.bytes.len()
    }

    #[inline]
    pub(super) fn into_frame(mut self) -> Frame {
        Frame { performative: self.bytes.split_to(self.performative_len), payload: self.bytes }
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
    weight: usize,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.frames.len()
    }

    /// Roughly the memory that its frames take.
    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    #[inline]
    pub(super) fn push(&mut self, frame: Body) {
        self.weight += frame.weight();
        self.frames.push_back(frame);
    }

    /// The queue's memory is freed with its last frame.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Body> {
        self.weight -= self.frames.front()?.weight();
        if self.frames.len() == 1 {
            return mem::take(&mut self.frames).pop_front();
        }
        self.frames.pop_front()
    }
}
