//! The queue in which senders wait for room in the outbox.
//!
//! No room is set aside for one that is woken. So one that is never polled again holds up nobody:
//! the task finds the room unused, and wakes the next.
//!
//! A newcomer queues while any sender waits or is `expected`, so they take turns frame by frame. The
//! task looks again after each round that it has woken, and writes once they stop or have queued enough.

use std::{collections::BTreeMap, task::Waker};

/// A sender's place. It keeps that if the room is gone again when it comes.
pub(crate) type Ticket = u64;

#[derive(Default)]
pub(super) struct Senders {
    /// With the size of each one's frame.
    waiting: BTreeMap<Ticket, (usize, Waker)>,
    next_ticket: Ticket,
    /// How many of those that were woken last have yet to come.
    expected: usize,
}

impl Senders {
    /// Notes that a sender has come, and says whether it is its turn.
    #[inline]
    pub(super) fn arrive(&mut self, ticket: Option<Ticket>) -> bool {
        match ticket {
            None => self.expected == 0 && self.waiting.is_empty(),
            Some(ticket) if self.waiting.contains_key(&ticket) => false,
            Some(_) => {
                self.expected = self.expected.saturating_sub(1);
                true
            }
        }
    }

    pub(super) fn wait(&mut self, ticket: Option<Ticket>, size: usize, waker: &Waker) -> Ticket {
        self.next_ticket += 1;
        let ticket = ticket.unwrap_or(self.next_ticket);
        self.waiting.insert(ticket, (size, waker.clone()));
        ticket
    }

    pub(super) fn leave(&mut self, ticket: Ticket) {
        if self.waiting.remove(&ticket).is_none() {
            self.expected = self.expected.saturating_sub(1);
        }
    }

    /// Whether all that were woken have come, and more are waiting.
    pub(super) fn are_taking_turns(&self) -> bool {
        self.expected == 0 && !self.waiting.is_empty()
    }

    /// Wakes as many as will fill `room`, and says whether there was any.
    pub(super) fn wake(&mut self, mut room: usize) -> bool {
        if room == 0 {
            return false;
        }
        let mut woken = 0;
        while room > 0
            && let Some((_, (size, waker))) = self.waiting.pop_first()
        {
            room = room.saturating_sub(size);
            woken += 1;
            waker.wake();
        }
        if self.waiting.is_empty() {
            // An empty tree keeps a node.
            self.waiting = BTreeMap::new();
        }
        self.expected = woken;
        woken > 0
    }
}
