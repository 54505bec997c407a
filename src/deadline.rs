//! One time limit over several steps.

use std::time::Duration;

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

    /// An equal share of the time that is left, for one of `parts` steps, and at most `cap`.
    #[cfg(feature = "dial-no-provider")]
    pub(crate) fn share(self, parts: usize, cap: Option<Duration>) -> Self {
        let left = self.at.saturating_duration_since(Instant::now());
        let share = Duration::from_millis((left.as_millis() / parts as u128) as u64);
        match cap {
            Some(cap) if cap < share => Self::after(cap),
            _ if parts > 1 => Self::after(share),
            _ => self,
        }
    }

    /// Gives up on `work` when time is up.
    pub(crate) fn bound<F: Future>(self, work: F) -> Timeout<F> {
        timeout_at(self.at, work)
    }
}
