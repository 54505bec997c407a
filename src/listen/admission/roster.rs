//! The stages of a client, and an index of clients by stage.

use std::collections::BTreeSet;

use tokio::time::Instant;

/// Clients are numbered as they come.
pub(in crate::listen) type Id = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::listen) enum Stage {
    /// Its source is at its cap.
    Queued { until: Instant },
    /// We wait for it to send, or to read. It is silent once its grace is over.
    Awaited { until: Instant },
    /// Its check must wait, since its source has been refused.
    Throttled,
    /// `extra` says that it runs beyond a slowed source's first batch.
    Checking { since: Instant, extra: bool },
    /// It waits to be taken.
    LoggedIn,
    /// It was silent and must go for this limit, unless its answer has come meanwhile. On a busy
    /// server that may have been waiting for us.
    Overdue { limit: usize },
    /// It was queued or throttled, and must go for this limit.
    Dismissed { limit: usize },
}

impl Stage {
    pub(in crate::listen) fn waits_for_client(self) -> bool {
        matches!(self, Self::Awaited { .. } | Self::Overdue { .. })
    }

    /// The limit for which the client must go, if it must.
    pub(in crate::listen) fn must_go(self) -> Option<usize> {
        match self {
            Self::Overdue { limit } | Self::Dismissed { limit } => Some(limit),
            _ => None,
        }
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(in crate::listen) struct Roster {
    queued: BTreeSet<Id>,
    awaited: BTreeSet<(Instant, Id)>,
    throttled: BTreeSet<Id>,
    checking: usize,
    logged_in: usize,
    overdue: usize,
    dismissed: usize,
}

impl Roster {
    pub(super) fn insert(&mut self, id: Id, stage: Stage) {
        match stage {
            Stage::Queued { .. } => _ = self.queued.insert(id),
            Stage::Awaited { until } => _ = self.awaited.insert((until, id)),
            Stage::Throttled => _ = self.throttled.insert(id),
            Stage::Checking { .. } => self.checking += 1,
            Stage::LoggedIn => self.logged_in += 1,
            Stage::Overdue { .. } => self.overdue += 1,
            Stage::Dismissed { .. } => self.dismissed += 1,
        }
    }

    pub(super) fn remove(&mut self, id: Id, stage: Stage) {
        match stage {
            Stage::Queued { .. } => _ = self.queued.remove(&id),
            Stage::Awaited { until } => _ = self.awaited.remove(&(until, id)),
            Stage::Throttled => _ = self.throttled.remove(&id),
            Stage::Checking { .. } => self.checking -= 1,
            Stage::LoggedIn => self.logged_in -= 1,
            Stage::Overdue { .. } => self.overdue -= 1,
            Stage::Dismissed { .. } => self.dismissed -= 1,
        }
    }

    pub(in crate::listen) fn len(&self) -> usize {
        self.placed() + self.queued.len() + self.dismissed
    }

    /// Those that count against a source's cap.
    pub(super) fn placed(&self) -> usize {
        self.awaited.len() + self.throttled.len() + self.checking + self.logged_in + self.overdue
    }

    /// Those that have not been told to go.
    pub(super) fn staying(&self) -> usize {
        self.len() - self.overdue - self.dismissed
    }

    /// Whether more are queued than places are being freed.
    pub(super) fn needs_places(&self) -> bool {
        self.queued.len() > self.overdue
    }

    pub(super) fn first_grace_ends(&self) -> Option<Instant> {
        self.awaited.first().map(|&(until, _)| until)
    }

    /// The client that has kept us waiting longest, if it has had its grace.
    pub(super) fn silent(&self, now: Instant) -> Option<Id> {
        self.awaited.first().filter(|&&(until, _)| until <= now).map(|&(_, id)| id)
    }

    pub(super) fn queued(&self) -> &BTreeSet<Id> {
        &self.queued
    }

    pub(super) fn throttled(&self) -> &BTreeSet<Id> {
        &self.throttled
    }

    pub(in crate::listen) fn checking(&self) -> usize {
        self.checking
    }

    pub(in crate::listen) fn logged_in(&self) -> usize {
        self.logged_in
    }
}
