//! The rule on time.
//!
//! Whatever may stall gets an equal share of the time that is left, counting what is to follow it.
//! The one exception is a verdict, which has five seconds whatever the share: if a slow refusal
//! passed for a time-out, the password would be sent again. Only the end of the call cuts it short.

use std::time::Duration;

use tokio::time::Instant;

use crate::deadline::Deadline;

/// RabbitMQ waits 3 s before it refuses a password.
pub(super) const MIN_OUTCOME_WAIT: Duration = Duration::from_secs(5);

/// The part of `whole` for the first of `among`, and at most `cap`.
pub(super) fn share(whole: Deadline, among: usize, cap: Duration, now: Instant) -> Deadline {
    let left = whole.at().saturating_duration_since(now);
    if among == 1 && left <= cap {
        return whole;
    }
    // Whole milliseconds read better in an error.
    let equal = Duration::from_millis((left.as_millis() / among as u128) as u64);
    Deadline::starting(now, equal.min(cap))
}

/// The time for one attempt.
#[derive(Clone, Copy, Debug)]
pub(super) struct AttemptDeadlines {
    pub(super) share: Deadline,
    /// The end of the call, unless another pass may follow.
    pub(super) end: Option<Deadline>,
}

impl AttemptDeadlines {
    pub(super) fn for_outcome(self) -> Deadline {
        self.overtime(MIN_OUTCOME_WAIT)
    }

    /// For what follows the login. One that ended in overtime is worth a second more.
    #[cfg(any(feature = "connection", feature = "lapin"))]
    pub(super) fn for_open(self) -> Deadline {
        if Instant::now() < self.share.at() {
            self.share
        } else {
            self.overtime(Duration::from_secs(1))
        }
    }

    /// For a pipelined login, which a login in steps is to follow if the peer stalls.
    pub(super) fn for_pipelining(self) -> Deadline {
        share(self.share, 2, MIN_OUTCOME_WAIT, Instant::now())
    }

    fn overtime(self, time: Duration) -> Deadline {
        let now = Instant::now();
        let overtime = self.end.map_or(Deadline::after(time), |end| share(end, 1, time, now));
        self.share.max(overtime)
    }
}
