//! Limits the memory of frames that wait for readers, and gives up on readers that have stalled.
//!
//! Invariants, which the simulation in the tests checks:
//! - No frame is queued while the queues hold more than `max_queued_bytes`. During a close they may
//!   hold 1 MiB more.
//! - A queued frame keeps a read buffer alive only if the task still uses that buffer, or if relayed
//!   frames nearly fill it.

use std::{collections::BTreeSet, mem, time::Instant};

use super::{
    Machine, State,
    channels::{Holder, Id},
    close::CLOSE_WAIT,
    inbox::Load,
};
use crate::connection::frame::{ErrorCondition, condition::RESOURCE_LIMIT_EXCEEDED};

/// The most that a busy connection reads at a time, unless a frame is larger.
pub(crate) const READ_BUFFER: usize = 192 * 1024;
/// How far we read past a full queue, to notice heartbeats and a hang-up.
const READ_AHEAD: usize = 16 * 1024;
/// How much a closing connection queues beyond its limits, to reach the peer's close.
const LAST_FRAMES: usize = 1024 * 1024;

pub(super) struct Budget {
    /// The number and size of all queued frames.
    pub(super) held: Load,
    /// No limit applies while the queued frames are smaller than this on the wire.
    pub(super) allowed: usize,
    /// The endpoint whose queue exceeds `queue_size`, if any.
    pub(super) full: Option<Id>,
    /// The endpoints whose queued frames may still share a read buffer.
    pub(super) borrowers: BTreeSet<Id>,
    /// The bytes that have been read from the transport, and not yet parsed.
    pub(super) unread: usize,
    /// Whether a reader has made room since the task last looked.
    pub(super) reader_made_room: bool,
    /// When a frame last entered a queue, or a reader last made room.
    pub(super) last_moved: Instant,
    /// Since when sessions have been waiting without any call of `accept`.
    pub(super) unaccepted_since: Option<Instant>,
}

impl Budget {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            held: Load::default(),
            allowed: 0,
            full: None,
            borrowers: BTreeSet::new(),
            unread: 0,
            reader_made_room: false,
            last_moved: now,
            unaccepted_since: None,
        }
    }

    pub(super) fn allow_last_frames(&mut self) {
        self.allowed = self.allowed.max(self.held.on_the_wire() + LAST_FRAMES);
    }
}

impl Machine {
    /// Whether a queue keeps us from receiving the next frame.
    #[inline]
    pub(super) fn is_congested(&self) -> bool {
        let Budget { held, allowed, full, .. } = self.budget;
        let is_over = self.is_over_budget()
            || full.is_some()
            || self.channels.backlog.len() > self.settings.queue_size
            || self.outbox.is_flooded();
        is_over && held.on_the_wire() >= allowed && self.state != State::Discarding
    }

    /// Call this before a reader takes frames or a session. It wakes the task if a queue was full.
    #[inline]
    pub(super) fn note_reader(&mut self) {
        if self.is_congested() {
            (self.wake.task, self.budget.reader_made_room) = (true, true);
        }
    }

    /// Copies queued frames out of a read buffer that the task has dropped, so that the buffer is
    /// freed. Nothing is copied for a reader that keeps up.
    pub(crate) fn copy_out(&mut self) {
        for id in mem::take(&mut self.budget.borrowers) {
            self.channels.get_mut(id).inbox.copy_out();
        }
        if let Some(relayed) = &mut self.relayed {
            relayed.copy_out_if_sparse(READ_BUFFER);
        }
    }

    /// Whether we have stopped reading, though the peer may have more to say.
    pub(super) fn reading_paused(&self) -> bool {
        (self.is_congested() || self.awaits_answer()) && self.budget.unread >= READ_AHEAD
    }

    pub(crate) fn wants_input(&self) -> bool {
        !(self.is_input_finished() || self.reading_paused() || self.ending.deadlocked)
    }

    fn is_over_budget(&self) -> bool {
        self.budget.held.memory() > self.settings.max_queued_bytes
    }

    /// Returns the endpoint that is pausing our reading. Either its queue is full, or it is the
    /// session that overfills the backlog of `accept`.
    fn blocker(&self) -> Option<Id> {
        let may_wait = if self.is_over_budget() { 0 } else { self.settings.queue_size };
        self.budget.full.or_else(|| self.channels.backlog.get(may_wait).copied())
    }

    /// Returns when to give up on the reader that has paused our reading. An endpoint's reader has
    /// no time limit until the connection closes. A relay never has one.
    pub(super) fn stall_deadline(&self) -> Option<Instant> {
        if !self.is_congested() || self.is_input_finished() {
            return None;
        }
        match (self.state, self.blocker().map(|id| self.slot(id))) {
            (State::CloseSent, Some(slot)) if !slot.read_since_close => {
                Some(self.deadline?.started_at + CLOSE_WAIT)
            }
            (State::CloseSent, Some(_)) => Some(self.budget.last_moved + CLOSE_WAIT),
            (State::CloseSent, None) if self.is_over_budget() && !self.has_frames_for_relay() => {
                Some(self.budget.last_moved + CLOSE_WAIT)
            }
            (_, Some(slot)) if slot.holder == Holder::Backlog => {
                self.budget.unaccepted_since?.checked_add(self.settings.timeout)
            }
            _ => None,
        }
    }

    /// Cuts off the reader that has passed `stall_deadline`, and returns whether there was one.
    pub(super) fn drop_stalled_reader(&mut self) -> bool {
        if self.stall_deadline().is_none_or(|at| self.now < at) {
            return false;
        }
        let Some(id) = self.blocker() else {
            // Cut off every endpoint that has unread frames. From now on, the other endpoints may
            // queue only one frame at a time.
            for id in self.channels.with_frames() {
                self.cut_off(id);
            }
            self.budget.allowed = self.budget.held.on_the_wire() + 1;
            return true;
        };
        if self.slot(id).holder == Holder::Backlog {
            self.channels.backlog.retain(|&other| other != id);
            self.ending.sessions_lost |= !self.can_send();
            let error = ErrorCondition::new(RESOURCE_LIMIT_EXCEEDED)
                .with_description("the session was not accepted in time");
            self.drop_endpoint(id, Some(&error));
        } else {
            self.cut_off(id);
            self.budget.full = None;
        }
        true
    }
}
