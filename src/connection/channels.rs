//! Which endpoint has which channels, and the frames that wait for it.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use tokio::sync::Notify;

use super::Frame;

/// Names an endpoint for good, while its channels may pass to others.
pub(super) type Id = u64;

/// How far one direction of a session has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Unused,
    Begun,
    Ended,
}

pub(super) struct Slot {
    pub(super) outgoing: u16,
    pub(super) incoming: Option<u16>,
    pub(super) sent: Progress,
    pub(super) received: Progress,
    pub(super) inbox: VecDeque<Frame>,
    pub(super) readable: Arc<Notify>,
    /// Frames for it are dropped: its endpoint is gone, or fell behind while we were closing.
    pub(super) deaf: bool,
    pub(super) dropped: bool,
}

#[derive(Default)]
pub(super) struct Channels {
    slots: HashMap<Id, Slot>,
    pub(super) by_outgoing: HashMap<u16, Id>,
    pub(super) by_incoming: HashMap<u16, Id>,
    /// The free outgoing channels below the highest one used so far.
    freed: BTreeSet<u16>,
    next_id: Id,
    /// Begun by the peer, and not yet accepted.
    pub(super) backlog: VecDeque<Id>,
}

impl Channels {
    /// A new slot on the lowest free outgoing channel, if that is at most `max`.
    pub(super) fn allocate(&mut self, max: u16) -> Option<Id> {
        let lowest = self.freed.first().copied().or(self.by_outgoing.len().try_into().ok());
        let outgoing = lowest.filter(|&channel| channel <= max)?;
        self.freed.remove(&outgoing);
        self.next_id += 1;
        self.by_outgoing.insert(outgoing, self.next_id);
        let slot = Slot {
            outgoing,
            incoming: None,
            sent: Progress::Unused,
            received: Progress::Unused,
            inbox: VecDeque::new(),
            readable: Arc::default(),
            deaf: false,
            dropped: false,
        };
        self.slots.insert(self.next_id, slot);
        Some(self.next_id)
    }

    pub(super) fn slot(&mut self, id: Id) -> &mut Slot {
        self.slots.get_mut(&id).expect("a slot lasts while an endpoint or a channel refers to it")
    }

    /// Frees the outgoing channel once neither side can still mean this session by it.
    pub(super) fn release_if_done(&mut self, id: Id) {
        let &mut Slot { outgoing, sent, received, dropped, .. } = self.slot(id);
        let unused = dropped && (sent, received) == (Progress::Unused, Progress::Unused);
        if unused || (sent, received) == (Progress::Ended, Progress::Ended) {
            if self.by_outgoing.get(&outgoing) == Some(&id) {
                self.by_outgoing.remove(&outgoing);
                self.freed.insert(outgoing);
            }
            if dropped {
                self.slots.remove(&id);
            }
        }
    }

    pub(super) fn waiting(&self, id: Id) -> usize {
        self.slots.get(&id).map_or(0, |slot| slot.inbox.len())
    }

    pub(super) fn wake_all(&self) {
        self.slots.values().for_each(|slot| slot.readable.notify_waiters());
    }
}
