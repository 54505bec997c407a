//! Remembers the sources that keep being refused, and says how long their checks wait.

use std::{collections::HashMap, mem, time::Duration};

use tokio::time::Instant;

use super::source::Source;

/// A source is slowed while this many of its refusals are remembered.
const FREE_REFUSALS: u32 = 5;
/// How many checks of a slowed source run at once after a refusal.
pub(super) const BATCH: usize = 5;
/// Each login lets one more run, up to this, so that an office gets in beside a stale client.
pub(super) const LARGEST_BATCH: usize = 40;
const FIRST_PAUSE: Duration = Duration::from_millis(125);
/// How long it takes to forget one refusal.
const MEMORY: Duration = Duration::from_secs(10);
/// Beyond this many, a refusal is remembered only as long as it takes a slowed source to earn one.
/// Bursts with rests between then gain nothing, and yet a burst is soon forgiven.
const MANY_REFUSALS: u32 = 30;
const LONGEST_MEMORY: Duration = Duration::from_secs(3600);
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
    batch: usize,
}

impl Record {
    fn remembered(self, now: Instant) -> u32 {
        self.forgiven.saturating_duration_since(now).div_duration_f64(MEMORY).ceil() as u32
    }
}

impl Refusals {
    pub(super) fn new(longest_pause: Duration) -> Self {
        Self { longest_pause, recent: HashMap::new(), older: HashMap::new() }
    }

    /// Notes a refusal, whose pause runs from `at`. An `extra` one was beyond the first `BATCH`, and
    /// adds its share to the pause, so that a guesser gains nothing by logins of its own.
    pub(super) fn add(&mut self, source: Source, at: Instant, extra: bool, now: Instant) {
        if self.longest_pause.is_zero() {
            return;
        }
        let share = self.longest_pause / BATCH as u32;
        let old =
            self.get(source).unwrap_or(Record { forgiven: now, paused_until: now, batch: BATCH });
        let memory = if old.remembered(now) < MANY_REFUSALS { MEMORY } else { share };
        let forgiven = (old.forgiven.max(now) + memory).min(now + LONGEST_MEMORY);
        let mut record = Record { forgiven, batch: BATCH, ..old };
        if extra {
            record.paused_until += share;
        }
        if let Some(doublings) = record.remembered(now).checked_sub(FREE_REFUSALS) {
            let pause = FIRST_PAUSE * 2u32.saturating_pow(doublings);
            record.paused_until = record.paused_until.max(at + pause.min(self.longest_pause));
        }
        self.put(source, record);
    }

    pub(super) fn note_login(&mut self, source: Source) {
        if let Some(record) = self.recent.get_mut(&source).or(self.older.get_mut(&source)) {
            record.batch = LARGEST_BATCH.min(record.batch + 1);
        }
    }

    pub(super) fn is_slowed(&self, source: Source, now: Instant) -> bool {
        self.get(source).is_some_and(|record| record.remembered(now) >= FREE_REFUSALS)
    }

    /// Until when the next check of `source` must wait, if `running` others go on.
    pub(super) fn wait(&self, source: Source, running: usize, now: Instant) -> Option<Instant> {
        let record = self.get(source)?;
        let mut until = record.paused_until;
        if running >= record.batch && self.is_slowed(source, now) {
            let slowed_until = record.forgiven - MEMORY * (FREE_REFUSALS - 1);
            until = until.max(slowed_until);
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
            refusals.add(source(1), now, false, now);
        }
        assert_eq!(pauses[..11], [0, 0, 0, 0, 0, 125, 250, 500, 1000, 2000, 2000]);
        assert_eq!(refusals.wait(source(2), BATCH, now), None);

        let later = now + Duration::from_secs(2);
        assert_eq!(refusals.wait(source(1), BATCH - 1, later), None);
        let rest = Duration::from_secs(260) + 69 * Duration::from_millis(400);
        assert_eq!(refusals.wait(source(1), BATCH, later), Some(now + rest));
    }

    #[test]
    fn neither_bursts_nor_logins_of_its_own_take_a_guesser_past_three_a_second() {
        for (burst, logins) in [(1024, 0), (9999, 0), (0, 1), (0, 7), (0, 999)] {
            let (mut refusals, start) = (Refusals::new(Duration::from_secs(2)), Instant::now());
            let (mut now, mut guesses, pest) = (start, 0, source(1));
            while now - start < Duration::from_secs(20_000) {
                for _ in 0..logins {
                    refusals.note_login(pest);
                }
                let most = if burst == 0 { LARGEST_BATCH } else { burst };
                let begun =
                    (0..most).take_while(|&n| refusals.wait(pest, n, now).is_none()).count();
                let is_slowed = refusals.is_slowed(pest, now);
                for n in (0..begun).rev() {
                    refusals.add(pest, now, is_slowed && n >= BATCH, now);
                }
                guesses += begun;
                now = refusals.wait(pest, burst, now).unwrap();
            }
            let rate = guesses as f64 / (now - start).as_secs_f64();
            assert!(rate <= 3.01, "{rate} with bursts of {burst} and {logins} logins");
        }
    }

    #[test]
    fn many_sources_take_bounded_room_and_do_not_wash_out_one_that_goes_on() {
        let (mut refusals, now) = (Refusals::new(Duration::from_secs(2)), Instant::now());
        for n in 1..100_000 {
            refusals.add(source(if n % 5000 == 0 { 0 } else { n }), now, false, now);
        }
        assert!(refusals.wait(source(0), 0, now).is_some());
        assert!(refusals.recent.len() + refusals.older.len() <= 16_384);
    }
}
