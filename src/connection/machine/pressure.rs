//! Full queues: when they hold the peer back, and when we stop waiting for their readers.

use std::time::Instant;

use super::{GRACE, Machine};
use crate::connection::{
    ErrorCondition, State,
    channels::{Holder, Id},
    condition::RESOURCE_LIMIT_EXCEEDED,
    endpoint::Parting,
};

/// How far we read past a full queue, to hear heartbeats and a hang-up.
const READ_AHEAD: usize = 16 * 1024;
/// What a queue may weigh however many frames it has. Stopping after a few small frames would cost
/// a switch of tasks, and save next to no memory.
const SLACK: usize = 32 * 1024;
/// What an ending connection takes beyond the bounds of its queues, to reach the peer's close.
const OVERDRAFT: usize = 1024 * 1024;

pub(super) struct Pressure {
    /// The endpoint that the last frame took over its bound, until it is within it again.
    pub(super) full: Option<Id>,
    /// The bytes that may still be received while a queue is full.
    pub(super) overdraft: usize,
    /// The bytes that have been read, and are not yet received.
    pub(super) unread: usize,
    /// Whether a full queue has been read from since the task last looked.
    pub(super) relieved: bool,
    /// When a frame last went into a queue, or out of a full one.
    pub(super) last_moved: Instant,
    /// Since when sessions have waited with no call of `accept`.
    pub(super) neglected_since: Option<Instant>,
    /// Whether sessions of the peer were dropped when we could no longer tell it so.
    pub(super) sessions_lost: bool,
    /// Whether we timed out with neither side reading. To read on then would show the peer life,
    /// and keep it from timing out with the same reason.
    pub(super) deadlocked: bool,
}

impl Pressure {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            full: None,
            overdraft: 0,
            unread: 0,
            relieved: false,
            last_moved: now,
            neglected_since: None,
            sessions_lost: false,
            deadlocked: false,
        }
    }

    pub(super) fn allow_overdraft(&mut self) {
        self.overdraft = OVERDRAFT;
    }
}

impl Machine {
    /// Whether a queue keeps us from receiving the next frame.
    pub(super) fn is_congested(&self) -> bool {
        (self.blocker().is_some() || self.outbox.is_flooded())
            && self.pressure.overdraft == 0
            && self.state() != State::Discarding
    }

    /// The endpoint that has too many frames, or is one too many for the backlog.
    fn blocker(&self) -> Option<Id> {
        let full = self.pressure.full.filter(|&id| self.slot(id).inbox.weight() > SLACK);
        full.or_else(|| self.channels.backlog.get(self.settings.queue_size).copied())
    }

    /// Whether we have stopped reading, though the peer may have more to say.
    pub(super) fn is_deaf(&self) -> bool {
        (self.is_congested() || self.awaits_answer()) && self.pressure.unread >= READ_AHEAD
    }

    pub(in crate::connection) fn wants_input(&self) -> bool {
        !(self.has_heard_all() || self.is_deaf() || self.pressure.deadlocked)
    }

    /// When to stop waiting for whoever holds up the connection. A reader may do so for as long as
    /// it likes, until we close.
    pub(super) fn patience_ends(&self) -> Option<Instant> {
        if !self.is_congested() || self.has_heard_all() {
            return None;
        }
        let slot = self.slot(self.blocker()?);
        match self.state() {
            State::CloseSent if slot.attended => Some(self.pressure.last_moved + GRACE),
            State::CloseSent => Some(self.deadline?.since + GRACE),
            _ if slot.holder == Holder::Backlog => {
                self.pressure.neglected_since?.checked_add(self.settings.timeout)
            }
            _ => None,
        }
    }

    /// Gives up on whoever has held up the connection for too long, and returns whether anyone had.
    pub(super) fn make_way(&mut self) -> bool {
        let overdue = self.patience_ends().is_some_and(|at| self.now >= at);
        let Some(id) = self.blocker().filter(|_| overdue) else { return false };
        if self.slot(id).holder == Holder::Backlog {
            self.channels.backlog.retain(|&other| other != id);
            self.pressure.sessions_lost |= !self.can_send();
            let error = ErrorCondition::new(RESOURCE_LIMIT_EXCEEDED)
                .with_description("the session was not accepted in time");
            self.drop_endpoint(id, &Parting::Error(error.into()));
        } else {
            self.cut_off(id);
            self.pressure.full = None;
        }
        true
    }
}
