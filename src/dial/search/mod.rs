//! Decides what follows a failed attempt within one round over the hosts. There is no I/O here, and
//! the caller passes in the time.
//!
//! Invariants, which `simulation` checks:
//! - A refused secret is not sent again in the same round.
//! - A host that has been sent the secret gets five seconds to answer. Only the last round's
//!   time-out can cut that short. The dial then ends, so the secret is sent to no other host.
//! - A silent host cannot use up the time of the other hosts.
//! - When the dial returns or is dropped, no attempt is left running.

use std::time::Duration;

use tokio::time::Instant;

use super::deadlines::{AttemptDeadlines, share};
use crate::deadline::Deadline;

#[cfg(test)]
pub(super) mod simulation;

/// How an attempt, or a whole round, failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FailureKind {
    /// This host has a fault that may go away.
    Transient,
    /// This host has a fault that will stay until something is changed.
    Permanent,
    /// Every host would fail in the same way.
    Fatal,
    /// A fixed password was refused. Sending it again soon could lock the account.
    PasswordRefused,
    /// The source's secret was refused. The source may have another.
    SecretRefused,
    /// The source has no secret to send, so no host was dialled.
    NoSecret,
}

impl FailureKind {
    /// Whether our credentials were at fault, so that no further host was tried with them.
    pub(super) fn is_about_credentials(self) -> bool {
        matches!(self, Self::Fatal | Self::PasswordRefused | Self::SecretRefused)
    }
}

/// After which failures the caller will begin another round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Retry {
    /// This is the last round, so its time-out is a hard limit.
    Never,
    IfTransient,
    Always,
}

impl Retry {
    pub(super) fn follows(self, kind: FailureKind) -> bool {
        use FailureKind::{NoSecret, SecretRefused, Transient};

        match self {
            Self::Never => false,
            Self::IfTransient => matches!(kind, Transient | SecretRefused | NoSecret),
            Self::Always => true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Next {
    Host,
    /// Ask the source for another secret, and begin again with the first host.
    NewSecret,
    /// The round is over, with this outcome.
    End(FailureKind),
}

pub(super) struct Search {
    hosts: usize,
    tried: usize,
    deadline: Deadline,
    is_last_round: bool,
    any_was_transient: bool,
    /// A round asks the source for another secret only once.
    has_asked_again: bool,
}

impl Search {
    pub(super) fn new(hosts: usize, timeout: Duration, retry: Retry, now: Instant) -> Self {
        Self {
            hosts,
            tried: 0,
            deadline: Deadline::starting(now, timeout),
            is_last_round: retry == Retry::Never,
            any_was_transient: false,
            has_asked_again: false,
        }
    }

    /// The index of the host to try now.
    pub(super) fn host(&self) -> usize {
        self.tried
    }

    /// Returns the time that is left of the round, in whole milliseconds.
    pub(super) fn time_left(&self, now: Instant) -> Duration {
        let left = self.deadline.at().saturating_duration_since(now);
        Duration::from_millis(left.as_millis() as u64)
    }

    /// Returns the deadlines for the next attempt. `cap` is the `connection_timeout` of its host.
    pub(super) fn attempt_deadlines(
        &self,
        cap: Option<Duration>,
        now: Instant,
    ) -> AttemptDeadlines {
        AttemptDeadlines {
            share: share(self.deadline, self.hosts - self.tried, cap.unwrap_or(Duration::MAX), now),
            end: self.is_last_round.then_some(self.deadline),
        }
    }

    pub(super) fn failed(
        &mut self,
        kind: FailureKind,
        had: AttemptDeadlines,
        now: Instant,
    ) -> Next {
        self.tried += 1;
        self.any_was_transient |= kind == FailureKind::Transient;
        match kind {
            FailureKind::Transient | FailureKind::Permanent if self.tried < self.hosts => {
                if !self.is_last_round {
                    // If this host overran its share, extend the round, so that the other hosts
                    // keep their shares.
                    self.deadline.postpone(now.saturating_duration_since(had.share.at()));
                }
                Next::Host
            }
            FailureKind::Permanent if self.any_was_transient => Next::End(FailureKind::Transient),
            FailureKind::SecretRefused if !self.has_asked_again => {
                (self.tried, self.any_was_transient, self.has_asked_again) = (0, false, true);
                if !self.is_last_round {
                    self.deadline = Deadline::starting(now, self.deadline.limit());
                }
                Next::NewSecret
            }
            kind => Next::End(kind),
        }
    }
}
