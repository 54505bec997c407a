//! Divides the time of a round among its attempts.
//!
//! Each attempt gets an equal share of the time that is left, so a silent host cannot starve the
//! others. The exception is the wait for the login's outcome, which gets `MIN_OUTCOME_WAIT` even
//! beyond the share. Otherwise a slow refusal would look like a time-out, and the wrong password
//! would be sent again.

use std::time::Duration;

use tokio::time::Instant;

use crate::deadline::Deadline;

/// The least time to wait for a login's outcome, unless the whole call ends first. RabbitMQ waits
/// 3 s before it refuses a password.
pub(super) const MIN_OUTCOME_WAIT: Duration = Duration::from_secs(5);

/// Divides the time until `whole` into `among` equal parts, and returns the end of the first part.
/// A part is at most `cap`.
pub(super) fn share(whole: Deadline, among: usize, cap: Duration, now: Instant) -> Deadline {
    let left = whole.at().saturating_duration_since(now);
    if among == 1 && left <= cap {
        return whole;
    }
    // Whole milliseconds read better in an error.
    let equal = Duration::from_millis((left.as_millis() / among as u128) as u64);
    Deadline::starting(now, equal.min(cap))
}

/// The deadlines of one attempt.
#[derive(Clone, Copy, Debug)]
pub(super) struct AttemptDeadlines {
    /// The end of this host's share of the round.
    pub(super) share: Deadline,
    /// The hard limit of the whole call. `None` if another round may follow.
    pub(super) end: Option<Deadline>,
}

impl AttemptDeadlines {
    pub(super) fn for_outcome(self) -> Deadline {
        self.overtime(MIN_OUTCOME_WAIT)
    }

    /// Returns the deadline for the `open` after the login. If the login has overrun the host's
    /// share, the `open` gets one more second.
    #[cfg(any(feature = "connection", feature = "lapin"))]
    pub(super) fn for_open(self) -> Deadline {
        if Instant::now() < self.share.at() {
            self.share
        } else {
            self.overtime(Duration::from_secs(1))
        }
    }

    /// Returns the deadline for a pipelined login: half of this host's remaining time, and at most
    /// `MIN_OUTCOME_WAIT`. If the peer stalls, the rest is left for a login without pipelining.
    pub(super) fn for_pipelining(self) -> Deadline {
        share(self.share, 2, MIN_OUTCOME_WAIT, Instant::now())
    }

    fn overtime(self, time: Duration) -> Deadline {
        let now = Instant::now();
        let overtime = self.end.map_or(Deadline::after(time), |end| share(end, 1, time, now));
        self.share.max(overtime)
    }
}
