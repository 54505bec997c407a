//! Which endpoint has which channels, and the frames that wait for it.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use tokio::sync::Notify;

use super::inbox::Inbox;

/// Names an endpoint for as long as it lasts, while its channels may pass to others.
pub(super) type Id = u32;

/// How far one direction of a session has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Unused,
    Begun,
    Ended,
}

/// Who has a slot's endpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    Backlog,
    User,
    Nobody,
}

pub(super) struct Slot {
    pub(super) outgoing: u16,
    pub(super) incoming: Option<u16>,
    pub(super) sent: Progress,
    pub(super) received: Progress,
    pub(super) holder: Holder,
    pub(super) inbox: Inbox,
    pub(super) readable: Arc<Notify>,
    /// Frames for it are dropped. That is for good, so that its reader sees no gap.
    pub(super) cut_off: bool,
    /// Whether its reader has taken a frame since our close.
    pub(super) attended: bool,
}

/// B-trees, because they are small for one session and shrink again after many.
#[derive(Default)]
pub(super) struct Channels {
    slots: BTreeMap<Id, Box<Slot>>,
    pub(super) by_outgoing: BTreeMap<u16, Id>,
    pub(super) by_incoming: BTreeMap<u16, Id>,
    /// The free outgoing channels below the highest one in use.
    freed: BTreeSet<u16>,
    next_id: Id,
    /// Begun by the peer, and not yet accepted.
    pub(super) backlog: VecDeque<Id>,
}

const LASTS: &str = "a slot lasts while an endpoint or a channel refers to it";

impl Channels {
    /// A new slot on the lowest free outgoing channel, if that is at most `max`.
    pub(super) fn allocate(&mut self, max: u16, holder: Holder) -> Option<Id> {
        let lowest = self.freed.first().copied().or(self.by_outgoing.len().try_into().ok());
        let outgoing = lowest.filter(|&channel| channel <= max)?;
        self.freed.remove(&outgoing);
        while self.slots.contains_key(&self.next_id) {
            self.next_id = self.next_id.wrapping_add(1);
        }
        self.by_outgoing.insert(outgoing, self.next_id);
        let slot = Slot {
            outgoing,
            incoming: None,
            sent: Progress::Unused,
            received: Progress::Unused,
            holder,
            inbox: Inbox::default(),
            readable: Arc::default(),
            cut_off: false,
            attended: false,
        };
        self.slots.insert(self.next_id, Box::new(slot));
        Some(self.next_id)
    }

    pub(super) fn get(&self, id: Id) -> &Slot {
        self.slots.get(&id).expect(LASTS)
    }

    pub(super) fn get_mut(&mut self, id: Id) -> &mut Slot {
        self.slots.get_mut(&id).expect(LASTS)
    }

    /// Frees the outgoing channel once neither side can still mean this session by it.
    pub(super) fn release_if_done(&mut self, id: Id) {
        let &Slot { outgoing, sent, received, holder, .. } = self.get(id);
        let dropped = holder == Holder::Nobody;
        let unused = dropped && (sent, received) == (Progress::Unused, Progress::Unused);
        if unused || (sent, received) == (Progress::Ended, Progress::Ended) {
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
        self.freed.insert(outgoing);
        let highest = self.by_outgoing.keys().next_back();
        while self.freed.last() > highest {
            self.freed.pop_last();
        }
    }

    pub(super) fn wake_all(&self) {
        for slot in self.slots.values() {
            slot.readable.notify_waiters();
        }
    }
}
