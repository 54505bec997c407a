//! One time limit over several steps, and waiting for a date.

use std::time::{Duration, SystemTime};

use tokio::time::{Instant, Timeout, timeout_at};

/// When time is up, and how much there was.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline {
    at: Instant,
    limit: Duration,
}

impl Deadline {
    pub(crate) fn after(limit: Duration) -> Self {
        // `Duration::MAX` would overflow the clock.
        const NEVER: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

        Self { at: Instant::now() + limit.min(NEVER), limit }
    }

    /// The time that there was at the start.
    pub(crate) fn limit(self) -> Duration {
        self.limit
    }

    /// A fraction of the time that is left, and at most `cap`.
    #[cfg(feature = "dial-no-provider")]
    pub(crate) fn share(self, fraction: f64, cap: Option<Duration>) -> Self {
        let left = self.at.saturating_duration_since(Instant::now());
        // Whole milliseconds read better in an error.
        let share = Duration::from_millis(left.mul_f64(fraction).as_millis() as u64);
        match cap {
            Some(cap) if cap < share => Self::after(cap),
            _ if fraction < 1.0 => Self::after(share),
            _ => self,
        }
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
pub(crate) fn nap_before(date: SystemTime) -> Option<Duration> {
    // That clock can be set, and it runs on while the machine is suspended.
    const LONGEST: Duration = Duration::from_secs(10);

    let left = date.duration_since(SystemTime::now()).ok()?;
    (!left.is_zero()).then(|| left.min(LONGEST))
}
