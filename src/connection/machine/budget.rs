//! What the frames that wait for readers may take, and when we stop waiting for those readers.
//!
//! Invariants, which the simulation in the tests checks:
//! - No frame is queued while the queues hold more than the budget, or 1 MiB more as we close.
//! - Queued frames keep no read buffer alive but the task's own two, and those that a relay's fill.

use std::{collections::BTreeSet, mem, time::Instant};

use super::{
    CLOSE_WAIT, Machine, State,
    channels::{Holder, Id},
    inbox::Load,
};
use crate::connection::frame::{ErrorCondition, condition::RESOURCE_LIMIT_EXCEEDED};

/// The most that a busy connection reads at a time, unless a frame is larger.
pub(crate) const READ_BUFFER: usize = 192 * 1024;
/// How far we read past a full queue, to hear heartbeats and a hang-up.
const READ_AHEAD: usize = 16 * 1024;
/// What an ending connection takes beyond its bounds, to reach the peer's close.
const LAST_FRAMES: usize = 1024 * 1024;

pub(super) struct Budget {
    /// All queued frames.
    pub(super) held: Load,
    /// While those took less than this on the wire, no bound applies.
    pub(super) allowed: usize,
    /// The endpoint that the last frame took over `queue_size`, until it is within that again.
    pub(super) full: Option<Id>,
    /// The endpoints that may have frames in a read buffer.
    pub(super) borrowers: BTreeSet<Id>,
    /// The bytes that have been read, and are not yet received.
    pub(super) unread: usize,
    /// Whether a reader has made room since the task last looked.
    pub(super) reader_made_room: bool,
    /// When a frame last went into a queue, or made room.
    pub(super) last_moved: Instant,
    /// Since when sessions have waited with no call of `accept`.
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

    /// Comes before a reader takes frames or a session, in case that makes room.
    #[inline]
    pub(super) fn note_reader(&mut self) {
        if self.is_congested() {
            (self.wake.task, self.budget.reader_made_room) = (true, true);
        }
    }

    /// Gives each queued frame memory of its own, since the task has let go of a read buffer. A
    /// reader that keeps up has taken its frames by then.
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

    /// The endpoint that has too many frames, or waits for `accept` beyond a bound.
    fn blocker(&self) -> Option<Id> {
        let may_wait = if self.is_over_budget() { 0 } else { self.settings.queue_size };
        self.budget.full.or_else(|| self.channels.backlog.get(may_wait).copied())
    }

    /// When to stop waiting for whoever holds up the connection. A reader may do so for as long as
    /// it likes, until we close, and a relay even then.
    pub(super) fn stall_deadline(&self) -> Option<Instant> {
        if !self.is_congested() || self.is_input_finished() {
            return None;
        }
        match (self.state, self.blocker().map(|id| self.slot(id))) {
            (State::CloseSent, Some(slot)) if !slot.read_since_close => {
                Some(self.deadline?.since + CLOSE_WAIT)
            }
            (State::CloseSent, Some(_)) => Some(self.budget.last_moved + CLOSE_WAIT),
            (State::CloseSent, None) if self.is_over_budget() && self.relayed.is_none() => {
                Some(self.budget.last_moved + CLOSE_WAIT)
            }
            (_, Some(slot)) if slot.holder == Holder::Backlog => {
                self.budget.unaccepted_since?.checked_add(self.settings.timeout)
            }
            _ => None,
        }
    }

    /// Gives up on whoever has held up the connection for too long, and returns whether anyone had.
    pub(super) fn drop_stalled_reader(&mut self) -> bool {
        if self.stall_deadline().is_none_or(|at| self.now < at) {
            return false;
        }
        let Some(id) = self.blocker() else {
            // Those who leave their frames get no more. The others get theirs one at a time.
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
