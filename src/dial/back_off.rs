//! How long to wait before another round over the hosts.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(super) struct BackOff {
    pub(super) first: Duration,
    pub(super) longest: Duration,
    pub(super) factor: f64,
}

impl Default for BackOff {
    fn default() -> Self {
        Self { first: Duration::from_millis(250), longest: Duration::from_secs(30), factor: 2.0 }
    }
}

impl BackOff {
    /// Returns the wait before retry number `retry`, which counts from 0. Random jitter shortens
    /// the wait by up to half, so that the clients of a restarted broker do not all come back at
    /// once.
    pub(super) fn delay(self, retry: u32) -> Duration {
        let growth = self.factor.powf(retry.into()).min(f64::MAX);
        let grown = Duration::try_from_secs_f64(self.first.as_secs_f64() * growth);
        let full = grown.unwrap_or(Duration::MAX).min(self.longest);
        full - full / 2048 * (random() % 1024)
    }
}

/// Returns a random number for jitter and shuffling. Neither needs to be secure, so a failure of
/// the system's generator is ignored.
#[cfg(not(test))]
pub(super) fn random() -> u32 {
    getrandom::u32().unwrap_or_default()
}

/// Tests use a seeded generator, so that a simulation runs the same way each time.
#[cfg(test)]
pub(super) fn random() -> u32 {
    use crate::seeded_rng::SeededRng;

    thread_local!(static RNG: SeededRng = SeededRng(0.into()));
    RNG.with(|rng| rng.below(1 << 31) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_longest_and_are_spread() {
        for (retry, millis) in [(0, 250), (1, 500), (3, 2000), (9, 30_000), (u32::MAX, 30_000)] {
            let delays: Vec<_> = (0..50).map(|_| BackOff::default().delay(retry)).collect();
            assert!(delays.iter().all(|delay| (millis / 2..=millis).contains(&delay.as_millis())));
            assert!(delays.iter().any(|delay| *delay != delays[0]));
        }
    }
}
