//! Limits password guessing, with a token bucket for each client address.
//!
//! Each refusal throttles its address for one more `interval`. A check of a throttled address takes
//! a token, and gives the token back if the credentials were not refused. A login earns its user
//! name a pass, which lets one later check of that name go ahead without a token.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash, RandomState},
    mem,
    time::Duration,
};

use tokio::time::Instant;

use super::{CheckResult, address::AddressKey};

/// The size of a bucket. An empty bucket refills in `max_refusal_delay`.
pub(super) const TOKENS: u32 = 5;

/// A keyed hash of a user name and the address that it came from.
pub(super) type NameKey = u64;

/// What allowed a check to begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::listen) enum Permit {
    Unthrottled,
    Token,
    Pass,
}

pub(super) struct Throttle {
    /// The time in which a bucket gains one token.
    interval: Duration,
    buckets: Recent<AddressKey, Bucket, 8192>,
    passes: Recent<NameKey, (), 57_344>,
    hasher: RandomState,
}

#[derive(Clone, Copy)]
struct Bucket {
    full_at: Instant,
    /// Until when refusals throttle the address.
    refused_until: Instant,
    /// Until when unanswered checks throttle the address. A login ends this at once.
    unanswered_until: Instant,
}

impl Throttle {
    pub(super) fn new(refill_time: Duration) -> Self {
        let (interval, hasher) = (refill_time / TOKENS, RandomState::new());
        Self { interval, buckets: Recent::new(), passes: Recent::new(), hasher }
    }

    pub(super) fn name_key(&self, address: AddressKey, name: &str) -> NameKey {
        self.hasher.hash_one((address, name))
    }

    /// Returns when `address` next has a token or stops being throttled, or `None` if it is not
    /// throttled now.
    pub(super) fn next_permit(&self, address: AddressKey, now: Instant) -> Option<Instant> {
        let bucket = self.buckets.get(address)?;
        let throttled_until = bucket.refused_until.max(bucket.unanswered_until);
        let wait = (bucket.full_at - now).saturating_sub(self.interval * (TOKENS - 1));
        (now < throttled_until).then(|| throttled_until.min(now + wait))
    }

    /// Returns a permit for one check, or `None` if `address` must wait for a token.
    pub(super) fn take_permit(&mut self, address: AddressKey, now: Instant) -> Option<Permit> {
        let Some(at) = self.next_permit(address, now) else { return Some(Permit::Unthrottled) };
        let bucket = self.buckets.get(address).filter(|_| at <= now)?;
        let full_at = bucket.full_at.max(now) + self.interval;
        self.buckets.insert(address, Bucket { full_at, ..bucket });
        Some(Permit::Token)
    }

    pub(super) fn end_check(
        &mut self,
        address: AddressKey,
        permit: Permit,
        result: CheckResult,
        now: Instant,
    ) {
        let unused = Bucket { full_at: now, refused_until: now, unanswered_until: now };
        let mut bucket = self.buckets.get(address).unwrap_or(unused);
        let extend = |until: Instant| until.max(now) + self.interval;
        match result {
            _ if permit == Permit::Pass => return,
            CheckResult::NotRefused if permit == Permit::Unthrottled => return,
            CheckResult::NotRefused => {
                bucket.full_at = now + (bucket.full_at - now).saturating_sub(self.interval);
            }
            CheckResult::Unanswered => bucket.unanswered_until = extend(bucket.unanswered_until),
            CheckResult::Refused => {
                bucket.refused_until = extend(bucket.refused_until);
                if permit == Permit::Unthrottled {
                    bucket.full_at = extend(bucket.full_at).min(now + self.interval * TOKENS);
                }
            }
        }
        self.buckets.insert(address, bucket);
    }

    /// Forgets the unanswered checks of `address`: a login shows that the directory works again.
    pub(super) fn note_login(&mut self, address: AddressKey, now: Instant) {
        if let Some(bucket) = self.buckets.get(address) {
            self.buckets.insert(address, Bucket { unanswered_until: now, ..bucket });
        }
    }

    pub(super) fn give_pass(&mut self, name: NameKey) {
        self.passes.insert(name, ());
    }

    /// Removes the pass of `name`, and returns whether it had one.
    pub(super) fn take_pass(&mut self, name: NameKey) -> bool {
        self.passes.newer.remove(&name).or(self.passes.older.remove(&name)).is_some()
    }
}

/// A map that keeps the entries written last: at least `N` of them, and at most twice as many.
struct Recent<K, V, const N: usize> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
}

impl<K: Eq + Hash, V: Copy, const N: usize> Recent<K, V, N> {
    fn new() -> Self {
        Self { newer: HashMap::new(), older: HashMap::new() }
    }

    fn get(&self, key: K) -> Option<V> {
        self.newer.get(&key).or_else(|| self.older.get(&key)).copied()
    }

    fn insert(&mut self, key: K, value: V) {
        self.newer.insert(key, value);
        if self.newer.len() >= N {
            self.older = mem::take(&mut self.newer);
        }
    }
}

#[test]
fn a_full_map_forgets_the_entries_that_were_not_written_again() {
    let mut map = Recent::<u32, (), 8>::new();
    (1..100).for_each(|n| map.insert(if n % 7 == 0 { 0 } else { n }, ()));
    assert!(map.get(0).is_some() && map.get(1).is_none());
    assert!(map.newer.len() + map.older.len() < 16);
}
