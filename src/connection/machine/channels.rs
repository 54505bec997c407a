//! Which endpoint has which channels, and the frames that wait for it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use tokio::sync::Notify;

use super::inbox::Inbox;

/// Names an endpoint for as long as it lasts, while its channels may pass to others.
pub(crate) type Id = u32;

/// How far one direction of a session has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SessionHalf {
    Unused,
    Begun,
    Ended,
}

/// Who has a slot's endpoint.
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
    /// Frames for it are dropped. That is for good, so that its reader sees no gap.
    pub(super) cut_off: bool,
    /// Whether its reader has taken a frame since our close.
    pub(super) read_since_close: bool,
}

/// B-trees, because they are small for one session and shrink again after many.
#[derive(Default)]
pub(super) struct Channels {
    slots: BTreeMap<Id, Box<Slot>>,
    pub(super) by_outgoing: BTreeMap<u16, Id>,
    pub(super) by_incoming: BTreeMap<u16, Id>,
    /// Where the search for a free outgoing channel goes on. It goes round.
    next_channel: u16,
    /// The channels that were freed last, the oldest first. The search passes over them.
    recently_freed: VecDeque<u16>,
    next_id: Id,
    /// Begun by the peer, and not yet accepted.
    pub(super) backlog: VecDeque<Id>,
}

/// RabbitMQ allows this many channels.
const RECENTLY_FREED: usize = 64;
const SLOT_EXISTS: &str = "a slot lasts while an endpoint or a channel refers to it";

impl Channels {
    /// A new slot on the outgoing channel up to `max` that has been free for longest. That is exact
    /// for the last `RECENTLY_FREED` that were freed, and the others take turns.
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

    /// Frees the outgoing channel once neither side can still mean this session by it.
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

    /// Forgets a session that we have sent nothing on, and gives its frames.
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
