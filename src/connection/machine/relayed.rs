//! The machine's methods for a connection that is being relayed. The frames of every session that
//! has no endpoint go into one queue, in order of arrival.

use std::iter;

use super::{
    Machine,
    channels::SessionHalf,
    close::DeadlineKind,
    inbox::{Inbox, Load, Received},
};
use crate::{
    codec::FrameError,
    connection::frame::performative::{self, BEGIN, Name},
};

impl Machine {
    /// Takes over the sessions that wait for `accept`, and all that the peer begins from now on.
    pub(crate) fn start_relaying(&mut self) {
        let mut frames = Vec::new();
        while let Some(id) = self.channels.backlog.pop_front() {
            let mut inbox = self.channels.remove(id);
            frames.extend(iter::from_fn(|| inbox.pop()));
            self.budget.borrowers.remove(&id);
            self.budget.full.take_if(|full| *full == id);
        }
        frames.sort_by_key(|frame| frame.number);
        let mut relayed = Inbox::default();
        for frame in frames {
            relayed.push(frame);
        }
        (self.relayed, self.wake.task) = (Some(relayed.into()), true);
        // Do not answer this peer's close until the relay has passed it to the other peer, and got
        // an answer.
        self.settings.defer_close = true;
        self.settings.max_queued_bytes = self.settings.max_relayed_bytes;
    }

    /// Starts the deadline of the close, because the relay has begun to end.
    pub(crate) fn expect_end(&mut self) {
        if self.deadline.is_none_or(|deadline| deadline.kind == DeadlineKind::Open) {
            self.start_deadline(DeadlineKind::Close);
        }
    }

    /// Whether the close is held up by the relay's other connection, and not by our own peer. The
    /// other connection's deadline is then the one that counts.
    pub(super) fn is_waiting_for_relay(&self) -> bool {
        self.relayed.is_some()
            && self.peer.is_some()
            && self.deadline.is_some_and(|deadline| deadline.kind == DeadlineKind::Close)
            && match self.can_send() {
                true => self.are_frames_flushed(),
                false => {
                    let is_held_up = self.is_congested() && self.has_frames_for_relay();
                    self.is_all_flushed() && is_held_up && !self.is_input_finished()
                }
            }
    }

    /// Drops the peer's further frames. Reading goes on, so that the peer's writes do not block.
    pub(crate) fn stop_relaying(&mut self) {
        self.is_relay_stopped = true;
    }

    /// Whether a frame is for the relay, and not for an endpoint that the user holds.
    #[inline]
    pub(super) fn is_relayed(&self, frame: &Received) -> bool {
        if self.relayed.is_none() || self.channels.by_incoming.contains_key(&frame.channel()) {
            return false;
        }
        let answered =
            (frame.descriptor == BEGIN).then(|| performative::remote_channel(frame.body()));
        let endpoint = answered.and_then(|ours| self.channels.by_outgoing.get(&ours.ok()??));
        endpoint.is_none_or(|&id| self.slot(id).received != SessionHalf::Unused)
    }

    #[inline]
    pub(super) fn deliver_to_relay(&mut self, frame: Received) {
        if let Some(relayed) = self.relayed.as_mut().filter(|_| !self.is_relay_stopped) {
            self.budget.held.add(frame.load());
            self.wake.handles |= relayed.len() == 0;
            relayed.push(frame);
        }
    }

    pub(super) fn has_frames_for_relay(&self) -> bool {
        self.relayed.as_ref().is_some_and(|relayed| relayed.len() > 0)
    }

    /// Returns `Some(true)` if frames wait for the relay, `Some(false)` if no more will come, and
    /// otherwise `None`.
    pub(crate) fn has_relayed(&self) -> Option<bool> {
        let has_frames = self.has_frames_for_relay();
        (has_frames || self.ending().is_some()).then_some(has_frames)
    }

    /// The number of the last frame in the relay's queue.
    pub(crate) fn last_relayed(&self) -> Option<u64> {
        Some(self.relayed.as_ref()?.last()?.number)
    }

    pub(crate) fn has_open_or_ended(&self) -> bool {
        self.peer.is_some() || self.ending().is_some()
    }

    /// Takes frames from the relay's queue, until their sizes add up to `bytes`.
    pub(crate) fn take_relayed(&mut self, bytes: usize) -> Vec<Received> {
        let Some(relayed) = &mut self.relayed else { return Vec::new() };
        let (mut frames, mut taken) = (Vec::with_capacity(relayed.len().min(256)), Load::default());
        while taken.on_the_wire() < bytes
            && let Some(frame) = relayed.pop()
        {
            taken.add(frame.load());
            frames.push(frame);
        }
        self.note_reader();
        self.budget.held.remove(taken);
        frames
    }

    /// Whether both sides allow `channel`, and no endpoint has it.
    pub(crate) fn is_free_to_relay_on(&self, channel: u16) -> bool {
        channel <= self.channel_max() && !self.channels.by_outgoing.contains_key(&channel)
    }

    /// Queues a frame that the other connection has checked. The caller has checked `can_send`.
    #[inline]
    pub(crate) fn forward(&mut self, mut frame: Received) -> Result<(), FrameError> {
        // Restart the deadline of a close, since no earlier frame is waiting for the peer.
        if self.are_frames_flushed() {
            self.note_progress();
        }
        frame.drop_extended_header();
        let (size, limit) = (frame.bytes.len(), self.outgoing_limit());
        if size > limit {
            return Err(FrameError::TooLarge { size, limit });
        }
        self.settings.tracer.sent(&(frame.channel(), Name(frame.descriptor), &frame));
        self.outbox.push_received(frame.bytes);
        (self.sent_up_to, self.wake.task) = (self.outbox.position, true);
        Ok(())
    }
}
