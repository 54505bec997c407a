//! The caps on clients that have not logged in. At a cap, the longest waiting gives way.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv6Addr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{
    sync::oneshot,
    time::{Instant, sleep},
};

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

/// How long a client is safe from the cap on all, so that a burst cannot push out a good one.
const GRACE: Duration = Duration::from_millis(500);
/// How long the cap stays lower after we have run out of descriptors.
const SHORTAGE: Duration = Duration::from_secs(10);

/// Clients are numbered as they come.
pub(super) type Number = u64;

pub(super) struct Gate {
    max: usize,
    max_per_source: usize,
    state: Mutex<State>,
}

/// These are trees, which unlike hash tables shrink again.
#[derive(Default)]
struct State {
    next: Number,
    pending: BTreeMap<Number, Pending>,
    by_source: BTreeMap<Source, BTreeSet<Number>>,
    /// Those whose credentials have passed. Only closing the gate ends them.
    kept: BTreeMap<Number, Pending>,
    /// A lower cap, and until when.
    shortage: Option<(usize, Instant)>,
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
    gate: Arc<Gate>,
    pub(super) number: Number,
    /// Gives the limit for which the client must go, or an error if the gate has closed.
    pub(super) turned_away: oneshot::Receiver<usize>,
}

impl Gate {
    pub(super) fn new(max: usize, max_per_source: usize) -> Arc<Self> {
        Arc::new(Self { max, max_per_source, state: Mutex::default() })
    }

    /// Waits for a place, which takes at most the grace.
    pub(super) async fn enter(self: &Arc<Self>) -> Ticket {
        while !self.make_room() {
            sleep(Duration::from_millis(5)).await;
        }
        let (turn_away, turned_away) = oneshot::channel();
        let mut state = self.lock();
        let number = state.next;
        state.next += 1;
        if !state.closed {
            state
                .pending
                .insert(number, Pending { since: Instant::now(), source: None, turn_away });
        }
        Ticket { gate: self.clone(), number, turned_away }
    }

    /// Says whether there is room for one more.
    fn make_room(&self) -> bool {
        let mut state = self.lock();
        let shortage = state.shortage.filter(|(_, until)| Instant::now() < *until);
        let max = shortage.map_or(self.max, |(max, _)| max);
        state.thin_out(max - 1, max)
    }

    /// Gives up a quarter of the places for a while, so that there are descriptors for new clients
    /// and for the rest of the program.
    pub(super) fn note_shortage(&self) {
        let mut state = self.lock();
        let (held, spared) = (state.pending.len(), state.pending.len() / 4);
        if spared > 0 {
            state.shortage = Some((held - spared, Instant::now() + SHORTAGE));
            state.thin_out(held - spared, held - spared);
        }
    }

    /// Counts the client against its source, which behind a balancer is not known at first.
    pub(super) fn set_source(&self, number: Number, source: Source) {
        let mut state = self.lock();
        let Some(pending) = state.pending.get_mut(&number) else { return };
        pending.source = Some(source);
        let numbers = state.by_source.entry(source).or_default();
        numbers.insert(number);
        if numbers.len() > self.max_per_source
            && let Some(&oldest) = numbers.first()
        {
            state.turn_away(oldest, self.max_per_source);
        }
    }

    /// Exempts a client from the caps.
    pub(super) fn keep(&self, number: Number) {
        let mut state = self.lock();
        if let Some(pending) = state.remove(number) {
            state.kept.insert(number, pending);
        }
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
    /// Turns away the oldest, as far as they have had their grace. Says whether at most `to` are left.
    fn thin_out(&mut self, to: usize, limit: usize) -> bool {
        while self.pending.len() > to {
            match self.pending.first_key_value() {
                Some((&oldest, pending)) if pending.since.elapsed() >= GRACE => {
                    self.turn_away(oldest, limit)
                }
                _ => return false,
            }
        }
        true
    }

    fn turn_away(&mut self, number: Number, limit: usize) {
        if let Some(pending) = self.remove(number) {
            // It fails if the client is leaving anyway.
            let _ = pending.turn_away.send(limit);
        }
    }

    fn remove(&mut self, number: Number) -> Option<Pending> {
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

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.gate.lock();
        state.remove(self.number);
        state.kept.remove(&self.number);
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
    async fn a_newcomer_waits_until_the_oldest_has_had_its_grace() {
        let (gate, start) = (Gate::new(1, 1), Instant::now());
        let mut first = gate.enter().await;
        let mut second = gate.enter().await;
        assert_eq!((start.elapsed(), first.turned_away.try_recv()), (GRACE, Ok(1)));

        gate.keep(second.number);
        sleep(GRACE).await;
        let _third = gate.enter().await;
        assert_eq!(second.turned_away.try_recv(), Err(oneshot::error::TryRecvError::Empty));
    }

    #[tokio::test(start_paused = true)]
    async fn a_shortage_of_descriptors_lowers_the_cap_for_a_while() {
        let (gate, mut tickets) = (Gate::new(99, 99), Vec::new());
        let held = || gate.lock().pending.len();
        for _ in 0..8 {
            tickets.push(gate.enter().await);
        }
        sleep(GRACE).await;
        gate.note_shortage();
        assert_eq!(held(), 6);
        tickets.push(gate.enter().await);
        assert_eq!(held(), 6);
        sleep(SHORTAGE).await;
        tickets.push(gate.enter().await);
        assert_eq!(held(), 7);
    }
}
