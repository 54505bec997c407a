//! Passwords that a `UserStore` has verified, so that a reconnect need not derive a key.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{MutexGuard, OnceLock},
    time::Duration,
};

use tokio::time::Instant;

use super::{ScramHash, ScramVerifier, random_key};
use crate::{Secret, mechanism::MechanismError, sync::Mutex};

/// Holds at most one password digest for each user.
pub(super) struct PasswordCache {
    capacity: usize,
    lifetime: Duration,
    key: OnceLock<Secret>,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    by_user: HashMap<String, (Instant, Secret)>,
    by_age: BTreeSet<(Instant, String)>,
}

impl PasswordCache {
    pub(super) fn new(capacity: usize, lifetime: Duration) -> Self {
        Self { capacity, lifetime, key: OnceLock::new(), entries: Mutex::default() }
    }

    /// Returns the HMAC that is cached in place of a password. It covers the verifier too, so a
    /// password change invalidates the entry, even one that a running check of the old password
    /// inserts later.
    pub(super) fn digest(
        &self,
        verifier: &ScramVerifier,
        password: &Secret,
    ) -> Result<Secret, MechanismError> {
        let verifier = Secret::from(verifier.to_text());
        let key = ScramHash::Sha256.hmac(random_key(&self.key)?, verifier.as_bytes());
        Ok(ScramHash::Sha256.hmac(&key, password.as_bytes()))
    }

    pub(super) fn contains(&self, user: &str, digest: &Secret) -> bool {
        self.live_entries().by_user.get(user).is_some_and(|(_, known)| known == digest)
    }

    pub(super) fn insert(&self, user: &str, digest: Secret) {
        let (mut entries, now) = (self.live_entries(), Instant::now());
        entries.remove(user);
        entries.by_user.insert(user.into(), (now, digest));
        entries.by_age.insert((now, user.into()));
        if entries.by_user.len() > self.capacity {
            entries.remove_oldest();
        }
    }

    pub(super) fn remove(&self, user: &str) {
        self.live_entries().remove(user);
    }

    fn live_entries(&self) -> MutexGuard<'_, Entries> {
        let mut entries = self.entries.lock();
        while entries.by_age.first().is_some_and(|(since, _)| since.elapsed() >= self.lifetime) {
            entries.remove_oldest();
        }
        entries
    }
}

impl Entries {
    fn remove(&mut self, user: &str) {
        if let Some((user, (since, _))) = self.by_user.remove_entry(user) {
            self.by_age.remove(&(since, user));
        }
    }

    fn remove_oldest(&mut self) {
        if let Some((_, user)) = self.by_age.pop_first() {
            self.by_user.remove(&user);
        }
    }
}
