//! The queue in which senders wait for room in the outbox.
//!
//! No room is reserved for a woken sender, so a sender that is never polled again blocks nobody.
//! The task finds the room unused, and wakes the next sender.
//!
//! A new sender joins the queue while any other sender is waiting or has just been woken, so
//! senders take turns frame by frame. The task keeps waking senders, and writes once they stop
//! sending or the batch is large enough.

use std::{collections::BTreeMap, task::Waker};

/// A sender's position in line. A woken sender that finds no room keeps its position.
pub(crate) type Ticket = u64;

#[derive(Default)]
pub(super) struct Senders {
    /// The size of each waiting sender's frame, and its waker.
    waiting: BTreeMap<Ticket, (usize, Waker)>,
    next_ticket: Ticket,
    /// The number of senders that the latest `wake` woke, and that have not been polled since.
    expected: usize,
}

impl Senders {
    /// Notes that a sender is being polled, and returns whether it is first in line.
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

    /// Whether every woken sender has been polled, and more senders are waiting.
    pub(super) fn are_taking_turns(&self) -> bool {
        self.expected == 0 && !self.waiting.is_empty()
    }

    /// Wakes enough senders to fill `room`, and returns whether any was woken.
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
            // Replace the empty map to free its last node. A new `BTreeMap` allocates nothing.
            self.waiting = BTreeMap::new();
        }
        self.expected = woken;
        woken > 0
    }
}
