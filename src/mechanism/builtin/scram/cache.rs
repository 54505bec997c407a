//! The keys derived from one password, kept so that reconnects do not derive them again.

use std::{collections::VecDeque, fmt, sync::Arc};

use futures::future::{FutureExt, Shared};

use super::{ScramHash, keys::Keys};
use crate::{
    Secret,
    mechanism::{BoxFuture, MechanismError, builtin::workers},
    sync::Mutex,
};

type Derivation = Shared<BoxFuture<'static, Result<Arc<Keys>, ()>>>;

/// The keys for one password and hash.
pub(super) struct Cache {
    hash: ScramHash,
    password: Secret,
    capacity: usize,
    /// The most recently used entry comes last.
    entries: Mutex<VecDeque<Entry>>,
}

struct Entry {
    salt: Vec<u8>,
    iterations: u32,
    keys: Derivation,
}

impl Cache {
    pub(super) fn new(hash: ScramHash, password: Secret, capacity: usize) -> Self {
        Self { hash, password, capacity, entries: Mutex::default() }
    }

    /// Returns the keys for this salt and count. Concurrent logins share one derivation, which goes
    /// on even if some of them are cancelled.
    pub(super) async fn keys(
        &self,
        salt: Vec<u8>,
        iterations: u32,
    ) -> Result<Arc<Keys>, MechanismError> {
        self.derivation(salt, iterations).await.map_err(|()| workers::LOST)
    }

    fn derivation(&self, salt: Vec<u8>, iterations: u32) -> Derivation {
        let mut entries = self.entries.lock();
        entries.retain(|entry| !matches!(entry.keys.peek(), Some(Err(_))));
        let known =
            entries.iter().position(|entry| entry.iterations == iterations && entry.salt == salt);
        let entry = known.and_then(|index| entries.remove(index)).unwrap_or_else(|| {
            let (hash, password, job_salt) = (self.hash, self.password.clone(), salt.clone());
            let job = tokio::task::spawn_blocking(move || {
                Arc::new(hash.derive(&password, &job_salt, iterations))
            });
            Entry { salt, iterations, keys: job.map(|keys| keys.map_err(drop)).boxed().shared() }
        });
        if entries.len() == self.capacity {
            entries.pop_front();
        }
        let keys = entry.keys.clone();
        entries.push_back(entry);
        keys
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_storm_of_logins_derives_once_for_each_salt_and_count() {
        let cache = Cache::new(ScramHash::Sha256, "pencil".into(), 16);
        drop(cache.keys(b"salt".into(), 64).now_or_never());
        let storm = (0..100).map(|_| cache.keys(b"salt".into(), 64));
        let storm = futures::future::try_join_all(storm).await.unwrap();
        assert!(storm.iter().all(|keys| Arc::ptr_eq(keys, &storm[0])));

        for (salt, iterations) in [(b"SALT", 64), (b"salt", 65)] {
            assert!(cache.keys(salt.into(), iterations).await.unwrap().client != storm[0].client);
        }
        assert!(Arc::ptr_eq(&cache.keys(b"salt".into(), 64).await.unwrap(), &storm[0]));
    }

    #[tokio::test]
    async fn a_server_that_keeps_changing_the_salt_cannot_grow_the_cache() {
        let cache = Cache::new(ScramHash::Sha1, "pencil".into(), 16);
        for salt in 0..100 {
            cache.keys(vec![salt], 1).await.unwrap();
        }
        assert_eq!(cache.entries.lock().len(), 16);
    }
}
