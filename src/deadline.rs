//! A deadline that several steps share, and a helper for waiting until a date.

use std::time::{Duration, SystemTime};

use tokio::time::{Instant, Timeout, timeout_at};

/// Stands in for longer limits, because adding `Duration::MAX` to an `Instant` would overflow.
const NEVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// A point in time, with the original time limit for error messages.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline {
    at: Instant,
    limit: Duration,
}

impl Deadline {
    pub(crate) fn after(limit: Duration) -> Self {
        Self::starting(Instant::now(), limit)
    }

    pub(crate) fn starting(start: Instant, limit: Duration) -> Self {
        Self { at: start + limit.min(NEVER), limit }
    }

    pub(crate) fn start(self) -> Instant {
        self.at - self.limit.min(NEVER)
    }

    /// Returns the original time limit.
    pub(crate) fn limit(self) -> Duration {
        self.limit
    }

    #[cfg(feature = "dial-lite")]
    pub(crate) fn at(self) -> Instant {
        self.at
    }

    #[cfg(feature = "dial-lite")]
    pub(crate) fn postpone(&mut self, by: Duration) {
        self.at += by;
    }

    #[cfg(feature = "listen")]
    pub(crate) fn has_passed(self) -> bool {
        self.at < Instant::now()
    }

    /// Returns the later of the two deadlines.
    pub(crate) fn max(self, other: Self) -> Self {
        if other.at > self.at { other } else { self }
    }

    /// Runs `work` until it finishes or the deadline passes.
    pub(crate) fn bound<F: Future>(self, work: F) -> Timeout<F> {
        timeout_at(self.at, work)
    }
}

/// Returns how long to sleep before checking the system clock again, or `None` once `date` has
/// come.
pub(crate) fn next_expiry_check(date: SystemTime) -> Option<Duration> {
    // Never sleep for long: the system clock can be changed, and keeps running while the machine is
    // suspended.
    const LONGEST: Duration = Duration::from_secs(10);

    let left = date.duration_since(SystemTime::now()).ok()?;
    (!left.is_zero()).then(|| left.min(LONGEST))
}
