//! One time limit over several steps, and waiting for a date.

use std::time::{Duration, SystemTime};

use tokio::time::{Instant, Timeout, timeout_at};

/// `Duration::MAX` would overflow the clock.
const NEVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

/// When time is up, and how much there was.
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

    /// The time that there was at the start.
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

    /// The one that ends later.
    pub(crate) fn max(self, other: Self) -> Self {
        if other.at > self.at { other } else { self }
    }

    /// Gives up on `work` when time is up.
    pub(crate) fn bound<F: Future>(self, work: F) -> Timeout<F> {
        timeout_at(self.at, work)
    }
}

/// How long to sleep before looking at the wall's clock again, or `None` once `date` has come.
pub(crate) fn next_expiry_check(date: SystemTime) -> Option<Duration> {
    // That clock can be set, and it runs on while the machine is suspended.
    const LONGEST: Duration = Duration::from_secs(10);

    let left = date.duration_since(SystemTime::now()).ok()?;
    (!left.is_zero()).then(|| left.min(LONGEST))
}
