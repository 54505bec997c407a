//! Frames that wait for an endpoint's reader.

use std::{collections::VecDeque, mem};

use super::Frame;

#[derive(Default)]
pub(super) struct Inbox {
    frames: VecDeque<Frame>,
    weight: usize,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.frames.len()
    }

    /// The sum of its frames' [`weight`](Frame::weight)s.
    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    #[inline]
    pub(super) fn push(&mut self, frame: Frame) {
        self.weight += frame.weight();
        self.frames.push_back(frame);
    }

    /// The queue's memory is freed with its last frame.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Frame> {
        self.weight -= self.frames.front()?.weight();
        if self.frames.len() == 1 {
            return mem::take(&mut self.frames).pop_front();
        }
        self.frames.pop_front()
    }
}
