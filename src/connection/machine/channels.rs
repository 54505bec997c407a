//! Maps channels to endpoints, and holds each endpoint's queue of frames.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use tokio::sync::Notify;

use super::inbox::Inbox;
use crate::connection::frame::performative::{BEGIN, END, OPEN};

/// Identifies an endpoint. A channel number cannot, since it may be reused while the endpoint lives.
pub(crate) type Id = u32;

/// How far one direction of a session has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SessionHalf {
    Unused,
    Begun,
    Ended,
}

/// Who holds a slot's endpoint: the backlog of `accept`, the user, or nobody any more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    Backlog,
    User,
    Dropped,
}

pub(crate) struct Slot {
    pub(crate) outgoing: u16,
    pub(crate) incoming: Option<u16>,
    pub(super) sent: SessionHalf,
    pub(super) received: SessionHalf,
    pub(super) holder: Holder,
    pub(super) inbox: Inbox,
    pub(crate) readable: Arc<Notify>,
    /// Further frames for this endpoint are dropped. This never resets, so the reader sees no gap.
    pub(super) cut_off: bool,
    /// Whether the endpoint's reader has taken a frame since our close.
    pub(super) read_since_close: bool,
}

/// The maps are B-trees, which are small for one session, and shrink again after many.
#[derive(Default)]
pub(super) struct Channels {
    slots: BTreeMap<Id, Box<Slot>>,
    pub(super) by_outgoing: BTreeMap<u16, Id>,
    pub(super) by_incoming: BTreeMap<u16, Id>,
    /// Where the round-robin search for a free outgoing channel continues.
    next_channel: u16,
    /// The channels that were freed last, the oldest first. The search skips them.
    recently_freed: VecDeque<u16>,
    /// One bit for each incoming channel, set from the peer's `end` until its next `begin`.
    ended: Vec<u64>,
    next_id: Id,
    /// The sessions that the peer has begun, and the user has not yet accepted.
    pub(super) backlog: VecDeque<Id>,
}

/// How many freed channels are remembered. RabbitMQ 4 allows 64 channels by default.
const RECENTLY_FREED: usize = 64;
const SLOT_EXISTS: &str = "a slot lasts while an endpoint or a channel refers to it";

impl Channels {
    /// Returns whether the peer has ended the session on `channel` before this frame. Call this once
    /// for each incoming frame, since it also tracks `begin` and `end`.
    ///
    /// After its own `end`, rhea still sends a disposition for each transfer that was already on
    /// its way. Brokers ignore those frames, and so do we.
    #[inline]
    pub(super) fn follows_end(&mut self, channel: u16, descriptor: u8) -> bool {
        let (index, bit) = (usize::from(channel / 64), 1 << (channel % 64));
        let has_ended = self.ended.get(index).is_some_and(|word| word & bit != 0);
        match descriptor {
            BEGIN if has_ended => self.ended[index] &= !bit,
            END => {
                self.ended.resize(self.ended.len().max(index + 1), 0);
                self.ended[index] |= bit;
            }
            _ => {}
        }
        has_ended && !matches!(descriptor, BEGIN | OPEN)
    }

    /// Makes a slot on the outgoing channel, up to `max`, that has been free for longest. The order
    /// is exact among the `RECENTLY_FREED` channels, and round-robin among the rest.
    pub(super) fn allocate(&mut self, max: u16, holder: Holder) -> Option<Id> {
        let outgoing = if self.by_outgoing.len() + self.recently_freed.len() > usize::from(max) {
            self.recently_freed.pop_front()?
        } else {
            let is_free = |channel: &u16| {
                !self.by_outgoing.contains_key(channel) && !self.recently_freed.contains(channel)
            };
            let free = (self.next_channel..=max).chain(0..=max).find(is_free)?;
            self.next_channel = free.wrapping_add(1);
            free
        };
        while self.slots.contains_key(&self.next_id) {
            self.next_id = self.next_id.wrapping_add(1);
        }
        self.by_outgoing.insert(outgoing, self.next_id);
        let slot = Slot {
            outgoing,
            incoming: None,
            sent: SessionHalf::Unused,
            received: SessionHalf::Unused,
            holder,
            inbox: Inbox::default(),
            readable: Arc::default(),
            cut_off: false,
            read_since_close: false,
        };
        self.slots.insert(self.next_id, Box::new(slot));
        Some(self.next_id)
    }

    pub(super) fn get(&self, id: Id) -> &Slot {
        self.slots.get(&id).expect(SLOT_EXISTS)
    }

    pub(super) fn get_mut(&mut self, id: Id) -> &mut Slot {
        self.slots.get_mut(&id).expect(SLOT_EXISTS)
    }

    /// Frees the outgoing channel if the session has ended in both directions, or was never begun.
    pub(super) fn release_if_done(&mut self, id: Id) {
        let &Slot { outgoing, sent, received, holder, .. } = self.get(id);
        let dropped = holder == Holder::Dropped;
        let unused = dropped && (sent, received) == (SessionHalf::Unused, SessionHalf::Unused);
        if unused || (sent, received) == (SessionHalf::Ended, SessionHalf::Ended) {
            if self.by_outgoing.get(&outgoing) == Some(&id) {
                self.free(outgoing);
            }
            if dropped {
                self.slots.remove(&id);
            }
        }
    }

    fn free(&mut self, outgoing: u16) {
        self.by_outgoing.remove(&outgoing);
        if self.recently_freed.len() == RECENTLY_FREED {
            self.recently_freed.pop_front();
        }
        self.recently_freed.push_back(outgoing);
    }

    /// Forgets a session that we have sent nothing on, and returns its queued frames.
    pub(super) fn remove(&mut self, id: Id) -> Inbox {
        let slot = self.slots.remove(&id).expect(SLOT_EXISTS);
        self.free(slot.outgoing);
        self.by_incoming.retain(|_, other| *other != id);
        slot.inbox
    }

    pub(super) fn with_frames(&self) -> Vec<Id> {
        self.slots.iter().filter(|(_, slot)| slot.inbox.len() > 0).map(|(&id, _)| id).collect()
    }

    pub(super) fn wake_all(&self) {
        for slot in self.slots.values() {
            slot.readable.notify_waiters();
        }
    }
}
