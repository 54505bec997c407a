//! What follows a failure: the next host, a wait, or the end. There is no I/O here, and the time is
//! given.
//!
//! Invariants, which `simulation` checks:
//! - A refused secret is sent once.
//! - A verdict gets its five seconds from the offer on, or nothing is sent after it.
//! - A silent host cannot use up the others' time.
//! - When the call returns or is dropped, nothing of it is left running.

use std::{iter::Peekable, time::Duration};

use tokio::time::Instant;

use super::time::{Allowance, share};
use crate::deadline::Deadline;

#[cfg(test)]
mod simulation;

/// How an attempt failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    /// The fault is this host's, and may pass.
    Passing,
    /// The fault is this host's, and will stay.
    Lasting,
    /// No host will do better, now or later.
    Fatal,
    /// The source's secret was refused. It may have another.
    SecretRefused,
    /// The source has nothing to send, so no host was dialled.
    NoSecret,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Next {
    Host,
    /// From the first host again, after this wait.
    Pass(Duration),
    End,
}

pub(super) struct Search<P: Iterator> {
    hosts: usize,
    timeout: Duration,
    /// One for each retry.
    pauses: Peekable<P>,
    /// A call asks the source once more after a refusal, even if it makes no retries.
    has_second_chance: bool,
    pass: Pass,
}

struct Pass {
    deadline: Deadline,
    tried: usize,
    may_pass: bool,
}

impl Pass {
    fn new(deadline: Deadline) -> Self {
        Self { deadline, tried: 0, may_pass: false }
    }
}

impl<P: Iterator<Item = Duration>> Search<P> {
    pub(super) fn new(hosts: usize, timeout: Duration, pauses: P, now: Instant) -> Self {
        let pass = Pass::new(Deadline::starting(now, timeout));
        Self { hosts, timeout, pauses: pauses.peekable(), has_second_chance: true, pass }
    }

    /// Whose turn it is, from 0.
    pub(super) fn host(&self) -> usize {
        self.pass.tried
    }

    /// What is left of the pass, for a source to take.
    pub(super) fn time_left(&self, now: Instant) -> Duration {
        let left = self.pass.deadline.at().saturating_duration_since(now);
        Duration::from_millis(left.as_millis() as u64)
    }

    /// The time for the host whose turn it is, which its address may `cap`.
    pub(super) fn allowance(&mut self, cap: Option<Duration>, now: Instant) -> Allowance {
        let Pass { deadline, tried, .. } = self.pass;
        Allowance {
            share: share(deadline, self.hosts - tried, cap.unwrap_or(Duration::MAX), now),
            end: self.pauses.peek().is_none().then_some(deadline),
        }
    }

    pub(super) fn failed(&mut self, outcome: Outcome, had: Allowance, now: Instant) -> Next {
        self.pass.tried += 1;
        self.pass.may_pass |= outcome == Outcome::Passing;
        match outcome {
            Outcome::Passing | Outcome::Lasting if self.pass.tried < self.hosts => {
                if had.end.is_none() {
                    // Overtime is not taken from the other hosts.
                    self.pass.deadline.postpone(now.saturating_duration_since(had.share.at()));
                }
                Next::Host
            }
            Outcome::Passing | Outcome::Lasting if self.pass.may_pass => self.retry(now),
            Outcome::SecretRefused if self.has_second_chance => {
                self.has_second_chance = false;
                // It stays within the time of this pass, if that is the call's.
                let deadline = had.end.unwrap_or(Deadline::starting(now, self.timeout));
                self.pass = Pass::new(deadline);
                Next::Pass(Duration::ZERO)
            }
            Outcome::SecretRefused | Outcome::NoSecret => self.retry(now),
            Outcome::Passing | Outcome::Lasting | Outcome::Fatal => Next::End,
        }
    }

    fn retry(&mut self, now: Instant) -> Next {
        let Some(pause) = self.pauses.next() else { return Next::End };
        let start = Deadline::starting(now, pause).at();
        let deadline = Deadline::starting(start, self.timeout);
        self.pass = Pass::new(deadline);
        Next::Pass(pause)
    }
}
