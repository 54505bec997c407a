//! Remembers the sources that keep being refused, and says how long their checks wait.

use std::{collections::HashMap, mem, time::Duration};

use tokio::time::Instant;

use super::source::Source;

/// A source is slowed while this many of its refusals are remembered.
const FREE_REFUSALS: u32 = 5;
/// How many checks of a slowed source run at once, and so its guesses from one pause to the next.
/// A yes brings no pause, so an office gets in beside a client that has an old password.
pub(super) const BATCH: usize = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(125);
/// How long it takes to forget one refusal.
const MEMORY: Duration = Duration::from_secs(10);
/// So that a source is forgiven within five minutes.
const MAX_REFUSALS: u32 = 30;
/// We remember at most twice this many sources.
const GENERATION: usize = 8192;

/// When `recent` is full it takes the place of `older`, so the sources that are forgotten early are
/// those that have been quiet for longest.
pub(super) struct Refusals {
    longest_pause: Duration,
    recent: HashMap<Source, Record>,
    older: HashMap<Source, Record>,
}

#[derive(Clone, Copy)]
struct Record {
    /// When the last refusal will have been forgotten.
    forgiven: Instant,
    paused_until: Instant,
}

impl Record {
    /// How long it takes until the source has a free refusal again.
    fn slowed_for(self, now: Instant) -> Duration {
        self.forgiven.saturating_duration_since(now + MEMORY * (FREE_REFUSALS - 1))
    }
}

impl Refusals {
    pub(super) fn new(longest_pause: Duration) -> Self {
        Self { longest_pause, recent: HashMap::new(), older: HashMap::new() }
    }

    pub(super) fn add(&mut self, source: Source, now: Instant) {
        if self.longest_pause.is_zero() {
            return;
        }
        let mut record = self.get(source).unwrap_or(Record { forgiven: now, paused_until: now });
        record.forgiven = (record.forgiven.max(now) + MEMORY).min(now + MEMORY * MAX_REFUSALS);
        self.put(source, record);
        self.pause(source, now);
    }

    /// Begins a pause, if the source is slowed.
    pub(super) fn pause(&mut self, source: Source, now: Instant) {
        let Some(mut record) = self.get(source) else { return };
        let excess = record.slowed_for(now).as_nanos().div_ceil(MEMORY.as_nanos());
        if let Some(doublings) = excess.checked_sub(1) {
            let pause = (FIRST_PAUSE * (1 << doublings)).min(self.longest_pause);
            record.paused_until = record.paused_until.max(now + pause);
            self.put(source, record);
        }
    }

    /// Until when the next check of `source` must wait, if `running` others go on.
    pub(super) fn wait(&self, source: Source, running: usize, now: Instant) -> Option<Instant> {
        let record = self.get(source)?;
        let mut until = record.paused_until;
        if running >= BATCH {
            until = until.max(now + record.slowed_for(now));
        }
        (until > now).then_some(until)
    }

    fn get(&self, source: Source) -> Option<Record> {
        self.recent.get(&source).or_else(|| self.older.get(&source)).copied()
    }

    fn put(&mut self, source: Source, record: Record) {
        self.recent.insert(source, record);
        if self.recent.len() >= GENERATION {
            self.older = mem::take(&mut self.recent);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;

    fn source(n: u32) -> Source {
        IpAddr::from(Ipv4Addr::from_bits(n)).into()
    }

    #[test]
    fn the_pause_doubles_with_each_refusal_and_is_forgotten_again() {
        let (mut refusals, now) = (Refusals::new(Duration::from_secs(2)), Instant::now());
        let mut pauses = Vec::new();
        for _ in 0..99 {
            pauses.push(refusals.wait(source(1), 0, now).map_or(0, |at| (at - now).as_millis()));
            refusals.add(source(1), now);
        }
        assert_eq!(pauses[..11], [0, 0, 0, 0, 0, 125, 250, 500, 1000, 2000, 2000]);
        assert_eq!(refusals.wait(source(2), BATCH, now), None);

        let later = now + Duration::from_secs(2);
        assert_eq!(refusals.wait(source(1), BATCH - 1, later), None);
        assert_eq!(refusals.wait(source(1), BATCH, later), Some(now + Duration::from_secs(260)));
    }

    #[test]
    fn many_sources_take_bounded_room_and_do_not_wash_out_one_that_goes_on() {
        let (mut refusals, now) = (Refusals::new(Duration::from_secs(2)), Instant::now());
        for n in 1..100_000 {
            refusals.add(source(if n % 5000 == 0 { 0 } else { n }), now);
        }
        assert!(refusals.wait(source(0), 0, now).is_some());
        assert!(refusals.recent.len() + refusals.older.len() <= 2 * GENERATION);
    }
}
