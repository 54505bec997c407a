//! The stages of a client, and an index of clients by stage.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::throttle::{NameKey, Permit};

/// Clients are numbered in the order in which they connect.
pub(in crate::listen) type Id = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::listen) enum Stage {
    /// The client waits because its address is at `max_pending_per_source`. Its grace period still
    /// ends at `until`.
    Queued { until: Instant },
    /// We wait for the client to send or read. It counts as idle from `until` on.
    AwaitingPeer { until: Instant },
    /// The client's address is throttled, so its check waits for a token, or for a pass for the
    /// user name that it claims.
    Throttled { name: Option<NameKey> },
    /// The client's credentials are being checked.
    Checking { name: Option<NameKey>, permit: Permit },
    /// The client waits for `Clients::accept` to take it.
    LoggedIn,
    /// The client was idle and is evicted, unless its next message is already in its socket.
    EvictedIdle { limit: usize },
    /// The client was queued or throttled, and is evicted.
    EvictedWaiting { limit: usize },
}

impl Stage {
    pub(in crate::listen) fn waits_for_client(self) -> bool {
        matches!(self, Self::AwaitingPeer { .. } | Self::EvictedIdle { .. })
    }

    /// Returns the limit that caused the client's eviction, if it is evicted.
    pub(in crate::listen) fn eviction_limit(self) -> Option<usize> {
        match self {
            Self::EvictedIdle { limit } | Self::EvictedWaiting { limit } => Some(limit),
            _ => None,
        }
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(in crate::listen) struct Roster {
    pub(super) queued: BTreeSet<Id>,
    awaited: BTreeSet<(Instant, Id)>,
    pub(super) throttled: BTreeMap<Id, Option<NameKey>>,
    pub(in crate::listen) checking: usize,
    pub(in crate::listen) logged_in: usize,
    evicted_idle: usize,
    evicted_waiting: usize,
}

impl Roster {
    pub(super) fn insert(&mut self, id: Id, stage: Stage) {
        match stage {
            Stage::Queued { .. } => _ = self.queued.insert(id),
            Stage::AwaitingPeer { until } => _ = self.awaited.insert((until, id)),
            Stage::Throttled { name } => _ = self.throttled.insert(id, name),
            Stage::Checking { .. } => self.checking += 1,
            Stage::LoggedIn => self.logged_in += 1,
            Stage::EvictedIdle { .. } => self.evicted_idle += 1,
            Stage::EvictedWaiting { .. } => self.evicted_waiting += 1,
        }
    }

    pub(super) fn remove(&mut self, id: Id, stage: Stage) {
        match stage {
            Stage::Queued { .. } => _ = self.queued.remove(&id),
            Stage::AwaitingPeer { until } => _ = self.awaited.remove(&(until, id)),
            Stage::Throttled { .. } => _ = self.throttled.remove(&id),
            Stage::Checking { .. } => self.checking -= 1,
            Stage::LoggedIn => self.logged_in -= 1,
            Stage::EvictedIdle { .. } => self.evicted_idle -= 1,
            Stage::EvictedWaiting { .. } => self.evicted_waiting -= 1,
        }
    }

    pub(in crate::listen) fn len(&self) -> usize {
        self.active() + self.queued.len() + self.evicted_waiting
    }

    /// Counts the clients that `max_pending_per_source` applies to.
    pub(super) fn active(&self) -> usize {
        let served = self.checking + self.logged_in;
        served + self.awaited.len() + self.throttled.len() + self.evicted_idle
    }

    pub(super) fn not_evicted(&self) -> usize {
        self.len() - self.evicted_idle - self.evicted_waiting
    }

    /// Whether more clients are queued than the evictions already under way will make room for.
    pub(super) fn needs_slots(&self) -> bool {
        self.queued.len() > self.evicted_idle
    }

    pub(super) fn first_grace_end(&self) -> Option<Instant> {
        self.awaited.first().map(|&(until, _)| until)
    }

    /// Returns the client that is furthest past its grace period, if any is past it.
    pub(super) fn idle(&self, now: Instant) -> Option<Id> {
        self.awaited.first().filter(|&&(until, _)| until <= now).map(|&(_, id)| id)
    }
}
