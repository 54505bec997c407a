use std::{
    collections::HashMap, fmt, future::ready, mem, num::NonZero, sync::Arc,
    thread::available_parallelism, time::Duration,
};

use super::{
    PlainServer, ScramHash, ScramServer, ScramVerifier,
    password_cache::PasswordCache,
    scram::{BAD_NAME, MIN_ITERATIONS, SALT_LEN, prepare_name, same_after_saslprep},
    workers::Workers,
};
use crate::{
    Secret,
    mechanism::{Credentials, Identity, MechanismError},
    sync::RwLock,
};

/// Users in memory, for serving PLAIN and SCRAM. It keeps verifiers, never passwords.
///
/// Clones share the users, and changes apply to acceptors that are already running.
///
/// ```
/// use amqp_sasl::{SaslAcceptor, mechanism::{ScramHash, UserStore}};
///
/// let users = UserStore::new();
/// users.insert("alice", "secret")?;
/// let everything = SaslAcceptor::with_users(&users);
/// let only_scram = SaslAcceptor::new(users.scram(ScramHash::Sha256));
/// # Ok::<(), amqp_sasl::mechanism::MechanismError>(())
/// ```
#[derive(Clone)]
pub struct UserStore {
    users: Arc<RwLock<HashMap<String, Vec<ScramVerifier>>>>,
    workers: Arc<Workers>,
    iterations: u32,
    only_hash: Option<ScramHash>,
    decoy_key: Option<Arc<Secret>>,
    cache: Option<Arc<PasswordCache>>,
}

impl UserStore {
    /// An empty store that derives verifiers with 4096 iterations.
    pub fn new() -> Self {
        Self::with_iterations(MIN_ITERATIONS)
    }

    /// An empty store with another iteration count. A higher count makes stolen verifiers harder to
    /// crack, but also slows each PLAIN login and each client's first SCRAM login.
    pub fn with_iterations(iterations: u32) -> Self {
        let workers = Workers::new(available_parallelism().map_or(1, NonZero::get));
        Self {
            users: Arc::default(),
            workers: Arc::new(workers),
            iterations,
            only_hash: None,
            decoy_key: None,
            cache: None,
        }
    }

    /// Uses one hash in place of all three. Set this if your stored verifiers have only one hash.
    /// Otherwise [`with_users`](crate::SaslAcceptor::with_users) offers all three, and a client
    /// that picks another hash is refused.
    #[must_use]
    pub fn only_hash(mut self, hash: ScramHash) -> Self {
        self.only_hash = Some(hash);
        self
    }

    /// Sets the key from which the made-up salts of unknown users are derived; see
    /// [`ScramServer::decoy_key`].
    ///
    /// Set a permanent key if you load stored verifiers. Otherwise only the made-up salts change at
    /// a restart, which reveals which users exist.
    #[must_use]
    pub fn decoy_key(mut self, key: impl Into<Secret>) -> Self {
        self.decoy_key = Some(Arc::new(key.into()));
        self
    }

    /// Remembers the verified passwords of up to `capacity` users, each for `lifetime`, so that a
    /// repeated [check](Self::check) derives no key. Off by default. Only clones and mechanisms
    /// that are made after this call use the cache.
    ///
    /// Changing or removing a user takes effect at once. A wrong password always costs a full key
    /// derivation. When the cache is full, the oldest entry is evicted.
    ///
    /// The cache has two risks. An entry is an HMAC of the password under a random key, so whoever
    /// can read the process's memory can guess that password without doing the iterations. Also, a
    /// quick login shows an observer that the user has logged in recently.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use amqp_sasl::mechanism::UserStore;
    /// let users = UserStore::new().cache_passwords(10_000, Duration::from_secs(300));
    /// ```
    #[must_use]
    pub fn cache_passwords(mut self, capacity: usize, lifetime: Duration) -> Self {
        self.cache = Some(Arc::new(PasswordCache::new(capacity, lifetime)));
        self
    }

    /// The hashes in use, strongest first.
    pub(crate) fn hashes(&self) -> &[ScramHash] {
        self.only_hash.as_ref().map_or(&ScramHash::ALL, std::slice::from_ref)
    }

    /// Adds a user, or changes a user's password. This blocks while it derives a verifier for each
    /// hash. A user with an empty password cannot log in.
    ///
    /// # Errors
    ///
    /// If SASLprep refuses the name or the password.
    pub fn insert(&self, user: &str, password: impl Into<Secret>) -> Result<(), MechanismError> {
        let password = password.into();
        let derive = |&hash| ScramVerifier::new(hash, &password, self.iterations);
        self.insert_verifiers(
            user,
            self.hashes().iter().map(derive).collect::<Result<Vec<_>, _>>()?,
        )
    }

    /// Adds a user from stored verifiers, which replace any that the user had. The user can log in
    /// by PLAIN, and by SCRAM with the hashes of these verifiers.
    ///
    /// To keep unknown users indistinguishable, give the store the same iteration count and
    /// [hash](Self::only_hash) as the verifiers. If their salts are not 16 bytes long, also set
    /// [`decoy_shape`](ScramServer::decoy_shape) on [`scram`](Self::scram).
    ///
    /// # Errors
    ///
    /// If SASLprep refuses the name.
    pub fn insert_verifiers(
        &self,
        user: &str,
        verifiers: impl IntoIterator<Item = ScramVerifier>,
    ) -> Result<(), MechanismError> {
        let (user, verifiers) =
            (prepare_name(user).ok_or(BAD_NAME)?, verifiers.into_iter().collect());
        self.forget_password(&user);
        self.users.write().insert(user.into(), verifiers);
        Ok(())
    }

    /// Removes a user, and returns whether there was one. Streams that are open stay open.
    pub fn remove(&self, user: &str) -> bool {
        let Some(user) = prepare_name(user) else { return false };
        self.forget_password(&user);
        self.users.write().remove(&*user).is_some()
    }

    /// The names of the users, sorted, as SASLprep spells them.
    pub fn names(&self) -> Vec<String> {
        let users = self.users.read();
        let mut names: Vec<_> = users.keys().cloned().collect();
        names.sort_unstable();
        names
    }

    /// Replaces all users with the users of `other`, atomically. This store keeps its settings, and
    /// open connections stay open.
    ///
    /// ```
    /// # use amqp_sasl::mechanism::UserStore;
    /// # let users = UserStore::new();
    /// let edited = UserStore::new();
    /// edited.insert("bob", "pear")?;
    /// users.replace_with(&edited);
    /// assert_eq!(users.names(), ["bob"]);
    /// # Ok::<(), amqp_sasl::mechanism::MechanismError>(())
    /// ```
    pub fn replace_with(&self, other: &Self) {
        let new = other.users.read().clone();
        let old = mem::replace(&mut *self.users.write(), new.clone());
        for (user, verifiers) in &old {
            if new.get(user) != Some(verifiers) {
                self.forget_password(user);
            }
        }
    }

    /// Serves SCRAM with `hash` for these users.
    pub fn scram(&self, hash: ScramHash) -> ScramServer {
        let store = self.clone();
        let scram = ScramServer::new(hash, move |user, _| ready(Ok(store.verifier(&user, [hash]))))
            .decoy_shape(self.iterations, SALT_LEN as u8);
        match self.decoy_key.as_deref() {
            Some(key) => scram.decoy_key(key),
            None => scram,
        }
    }

    /// Serves PLAIN for these users.
    pub fn plain(&self) -> PlainServer {
        let store = self.clone();
        let mut plain = PlainServer::new(move |credentials| store.check(credentials));
        plain.same_after_saslprep = same_after_saslprep;
        plain
    }

    /// Checks a password, for mechanisms such as AMQPLAIN:
    /// `AmqPlainServer::new(move |login| users.check(login))`.
    ///
    /// Each check derives a key, also for an unknown user, unless the password is
    /// [cached](Self::cache_passwords). Derivations run on Tokio's blocking pool, at most one for
    /// each processor. While 1024 more are waiting, further checks fail with a transient error,
    /// even for a cached password.
    pub fn check(
        &self,
        credentials: Credentials,
    ) -> impl Future<Output = Result<Identity, MechanismError>> + Send + use<> {
        const CHEAPEST_FIRST: [ScramHash; 3] =
            [ScramHash::Sha256, ScramHash::Sha1, ScramHash::Sha512];

        let store = self.clone();
        async move {
            let user = prepare_name(credentials.user()).unwrap_or_default().into_owned();
            let verifier = store.verifier(&user, store.only_hash.into_iter().chain(CHEAPEST_FIRST));
            let verifier = verifier.unwrap_or_else(|| {
                let hash = store.only_hash.unwrap_or(CHEAPEST_FIRST[0]);
                ScramVerifier::decoy(hash, vec![0; SALT_LEN], store.iterations)
            });
            if !store.matches(&user, verifier, credentials.secret().clone()).await? {
                let name = if user.is_empty() { credentials.user() } else { &user };
                return Err(MechanismError::wrong_credentials().with_user(name));
            }
            Ok(Identity::new(user))
        }
    }

    async fn matches(
        &self,
        user: &str,
        verifier: ScramVerifier,
        password: Secret,
    ) -> Result<bool, MechanismError> {
        let Some(cache) = self.cache.clone() else {
            return self.workers.run(move || verifier.matches(&password)).await;
        };
        let digest = cache.digest(&verifier, &password)?;
        // With a full queue, a wrong password gets a transient error, which does not count as a
        // guess. The cached right password must get the same error, or an attacker could guess
        // without being throttled.
        self.workers.ensure_room()?;
        if cache.contains(user, &digest) {
            return Ok(true);
        }
        let user = user.to_owned();
        let job = move || {
            // Look in the cache again: a login of the same user may have finished while this job
            // was queued.
            if cache.contains(&user, &digest) {
                return true;
            }
            let matches = verifier.matches(&password);
            if matches {
                cache.insert(&user, digest);
            }
            matches
        };
        self.workers.run(job).await
    }

    fn forget_password(&self, user: &str) {
        if let Some(cache) = &self.cache {
            cache.remove(user);
        }
    }

    /// Returns the user's verifier for the first hash in `hashes` that the user has.
    fn verifier(
        &self,
        user: &str,
        hashes: impl IntoIterator<Item = ScramHash>,
    ) -> Option<ScramVerifier> {
        let users = self.users.read();
        let verifiers = users.get(user)?;
        hashes.into_iter().find_map(|hash| verifiers.iter().find(|v| v.hash() == hash)).cloned()
    }
}

impl Default for UserStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for UserStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UserStore").field("iterations", &self.iterations).finish_non_exhaustive()
    }
}
