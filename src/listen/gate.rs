//! The caps on clients that have not logged in. At a cap, the longest waiting gives way.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv6Addr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{sync::oneshot, time::Instant};

/// An IPv4 address, or the /64 of an IPv6 address, all of which one subscriber has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Source(IpAddr);

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
            v4 => v4,
        })
    }
}

pub(super) struct Gate {
    max: usize,
    max_per_source: usize,
    state: Mutex<State>,
}

/// Clients are numbered as they come. These are trees, which unlike hash tables shrink again.
#[derive(Default)]
struct State {
    next: u64,
    pending: BTreeMap<u64, Pending>,
    by_source: BTreeMap<Source, BTreeSet<u64>>,
    closed: bool,
}

struct Pending {
    since: Instant,
    source: Option<Source>,
    /// Takes the limit for which the client must go.
    turn_away: oneshot::Sender<usize>,
}

/// A client's place. Dropping it frees the place.
pub(super) struct Ticket {
    pub(super) place: Place,
    /// Gives the limit for which the client must go, or an error if the gate has closed.
    pub(super) turned_away: oneshot::Receiver<usize>,
}

pub(super) struct Place {
    gate: Arc<Gate>,
    number: u64,
}

impl Gate {
    pub(super) fn new(max: usize, max_per_source: usize) -> Arc<Self> {
        Arc::new(Self { max, max_per_source, state: Mutex::default() })
    }

    pub(super) fn enter(self: &Arc<Self>) -> Ticket {
        let (turn_away, turned_away) = oneshot::channel();
        let mut state = self.lock();
        if state.pending.len() >= self.max
            && let Some((&oldest, _)) = state.pending.first_key_value()
        {
            state.turn_away(oldest, self.max);
        }
        let number = state.next;
        state.next += 1;
        if !state.closed {
            state
                .pending
                .insert(number, Pending { since: Instant::now(), source: None, turn_away });
        }
        Ticket { place: Place { gate: self.clone(), number }, turned_away }
    }

    /// Says whether there was one that had waited for `at_least`.
    pub(super) fn turn_away_oldest(&self, at_least: Duration) -> bool {
        let mut state = self.lock();
        let Some((&oldest, pending)) = state.pending.first_key_value() else { return false };
        if pending.since.elapsed() < at_least {
            return false;
        }
        let held = state.pending.len();
        state.turn_away(oldest, held);
        true
    }

    /// Ends every handshake, and any that is just beginning.
    pub(super) fn close(&self) {
        *self.lock() = State { closed: true, ..State::default() };
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn turn_away(&mut self, number: u64, limit: usize) {
        if let Some(pending) = self.remove(number) {
            // It fails if the client is leaving anyway.
            let _ = pending.turn_away.send(limit);
        }
    }

    fn remove(&mut self, number: u64) -> Option<Pending> {
        let pending = self.pending.remove(&number)?;
        if let Some(source) = pending.source
            && let Some(numbers) = self.by_source.get_mut(&source)
        {
            numbers.remove(&number);
            if numbers.is_empty() {
                self.by_source.remove(&source);
            }
        }
        Some(pending)
    }
}

impl Place {
    /// Counts the client against its source, which behind a balancer is not known at first.
    pub(super) fn comes_from(&self, source: Source) {
        let mut state = self.gate.lock();
        let Some(pending) = state.pending.get_mut(&self.number) else { return };
        pending.source = Some(source);
        let numbers = state.by_source.entry(source).or_default();
        numbers.insert(self.number);
        if numbers.len() > self.gate.max_per_source
            && let Some(&oldest) = numbers.first()
        {
            state.turn_away(oldest, self.gate.max_per_source);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.gate.lock().remove(self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_an_ipv4_address_or_an_ipv6_prefix() {
        let source = |text: &str| Source::from(text.parse::<IpAddr>().unwrap());
        assert_eq!(source("2001:db8:0:1::1"), source("2001:db8:0:1:ffff::2"));
        assert_ne!(source("2001:db8:0:1::1"), source("2001:db8:0:2::1"));
        assert_eq!(source("::ffff:192.0.2.1"), source("192.0.2.1"));
        assert_ne!(source("::ffff:192.0.2.1"), source("::ffff:192.0.2.2"));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_client_that_has_had_its_time_gives_up_its_descriptor() {
        let (gate, grace) = (Gate::new(9, 9), Duration::from_secs(1));
        let mut ticket = gate.enter();
        assert!(!gate.turn_away_oldest(grace));
        tokio::time::advance(grace).await;
        assert!(gate.turn_away_oldest(grace));
        assert_eq!(ticket.turned_away.try_recv(), Ok(1));
    }
}
