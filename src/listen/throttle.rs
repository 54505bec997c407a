//! Slows down the sources that keep being refused.

use std::{
    collections::HashMap,
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::Instant;

use super::gate::Source;

const FREE_REFUSALS: u32 = 5;
const FIRST_DELAY: Duration = Duration::from_millis(100);
/// How long it takes to forget one refusal.
const MEMORY: Duration = Duration::from_secs(10);
/// So that a source is forgiven within five minutes.
const MAX_REFUSALS: u32 = 30;
/// We remember at most twice this many sources.
const GENERATION: usize = 8192;

pub(super) struct Throttle {
    max_delay: Duration,
    sources: Mutex<Sources>,
}

/// When each source will have been forgiven. When `recent` is full it takes the place of `older`,
/// so those that are forgotten early are those that have been quiet for longest.
#[derive(Default)]
struct Sources {
    recent: HashMap<Source, Instant>,
    older: HashMap<Source, Instant>,
}

impl Sources {
    fn debt(&self, source: Source) -> Duration {
        let forgiven = self.recent.get(&source).or_else(|| self.older.get(&source));
        forgiven.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
    }
}

impl Throttle {
    pub(super) fn new(max_delay: Duration) -> Self {
        Self { max_delay, sources: Mutex::default() }
    }

    pub(super) fn note_refusal(&self, source: Source) {
        let mut sources = self.lock();
        let debt = (sources.debt(source) + MEMORY).min(MEMORY * MAX_REFUSALS);
        sources.recent.insert(source, Instant::now() + debt);
        if sources.recent.len() >= GENERATION {
            sources.older = mem::take(&mut sources.recent);
        }
    }

    /// How long a verdict for `source` waits. A yes waits too, or a guesser would take the
    /// lack of a quick yes for a no.
    pub(super) fn delay(&self, source: Source) -> Duration {
        let refusals = self.lock().debt(source).as_millis().div_ceil(MEMORY.as_millis()) as u32;
        match refusals.checked_sub(FREE_REFUSALS) {
            Some(doublings) => (FIRST_DELAY * (1 << doublings)).min(self.max_delay),
            None => Duration::ZERO,
        }
    }

    fn lock(&self) -> MutexGuard<'_, Sources> {
        self.sources.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;

    fn source(n: u32) -> Source {
        IpAddr::from(Ipv4Addr::from_bits(n)).into()
    }

    #[tokio::test(start_paused = true)]
    async fn the_delay_doubles_with_each_refusal_and_is_forgotten_again() {
        let throttle = Throttle::new(Duration::from_secs(2));
        let mut delays = Vec::new();
        for _ in 0..99 {
            delays.push(throttle.delay(source(1)).as_millis());
            throttle.note_refusal(source(1));
        }
        assert_eq!(delays[..12], [0, 0, 0, 0, 0, 100, 200, 400, 800, 1600, 2000, 2000]);
        assert!(throttle.delay(source(2)).is_zero());
        tokio::time::advance(Duration::from_secs(250)).await;
        assert_eq!(throttle.delay(source(1)), FIRST_DELAY);
        tokio::time::advance(MEMORY).await;
        assert!(throttle.delay(source(1)).is_zero());
    }

    #[tokio::test(start_paused = true)]
    async fn many_sources_take_bounded_room_and_do_not_wash_out_one_that_goes_on() {
        let throttle = Throttle::new(Duration::MAX);
        for n in 1..100_000 {
            throttle.note_refusal(source(if n % 5000 == 0 { 0 } else { n }));
        }
        assert!(!throttle.delay(source(0)).is_zero());
        let sources = throttle.lock();
        assert!(sources.recent.len() + sources.older.len() <= 2 * GENERATION);
    }
}
