//! A password or token that changes while the program runs.
//!
//! `cache` decides which secret may be used, and when to fetch another. `file` reads a password
//! file, and `jwt` reads a token's dates. `wrapper` lets any mechanism log in with a source's
//! secret.

use std::{
    error::Error as StdError,
    fmt,
    path::PathBuf,
    sync::{Arc, MutexGuard},
    time::{Duration, SystemTime},
};

use tokio::time::timeout;

#[cfg(feature = "dial-lite")]
pub(crate) use self::cache::resend_delay;
use self::cache::{Credential, Entry, Fetched, Now, SecretCache};
use super::{BoxFuture, ClientMechanism, MechanismError, MechanismErrorKind};
use crate::{Secret, sync::Mutex};

mod cache;
mod file;
mod jwt;
mod wrapper;

type BoxError = Box<dyn StdError + Send + Sync>;
type Fetch = dyn Fn() -> BoxFuture<'static, Result<Fetched, BoxError>> + Send + Sync;

/// Supplies a password or token that rotates or expires. Clones share one cache.
///
/// ```no_run
/// use amqp_sasl::{SaslStream, mechanism::{Plain, SecretSource}};
///
/// # async fn f(tcp: tokio::net::TcpStream) -> Result<(), amqp_sasl::Error> {
/// let token = SecretSource::file("/run/secrets/token");
/// let stream = SaslStream::connect(tcp, token.mechanism(|token| Plain::new("", token))).await?;
/// println!("good until {:?}", stream.negotiated().expiry());
/// # Ok(()) }
/// ```
///
/// - A secret with an expiry is reused for half of its lifetime. A secret with no expiry is fetched
///   for each login, and a file is always read for each login.
/// - The expiry of a JWT is read from the token. If our clock is behind the token's `iat`, its
///   lifetime counts from when it was fetched.
/// - Concurrent callers share one fetch.
/// - If a fetch fails, the last secret is used until it expires or is refused. After that the error
///   is [`Transient`](MechanismErrorKind::Transient).
/// - A truncated JWT, as in a half-written file, does not replace one that is still valid. A
///   truncated signature is noticed only if both tokens have the same header.
/// - A refused secret is held back for 10 s, and after further refusals for 1, 4 and then 15
///   minutes. Meanwhile logins fail with a transient error, unless the source gives a new secret.
///   The last 16 refused secrets are remembered, until a login succeeds.
#[derive(Clone)]
pub struct SecretSource {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    fetch: Box<Fetch>,
    kind: Kind,
    cache: Mutex<SecretCache>,
    /// Held while a fetch runs.
    fetch_lock: tokio::sync::Mutex<()>,
    /// Held by the one dial that finds out whether the secret is still good.
    #[cfg_attr(not(feature = "dial-lite"), expect(dead_code))]
    first_use_lock: tokio::sync::Mutex<()>,
}

#[derive(PartialEq)]
enum Kind {
    /// A file is read for every login, since that is cheap and never misses a change.
    File,
    Closure,
    ClosureWithUser,
}

fn without_user(secret: impl Into<Secret>, expiry: Option<SystemTime>) -> Fetched {
    (Credential { user: None, secret: secret.into() }, expiry)
}

impl SecretSource {
    /// Gets the secret by calling `fetch`, which might ask an identity provider for a token. The
    /// errors of `fetch` are logged, so they must hold no secret.
    ///
    /// ```
    /// # async fn ask_vault() -> std::io::Result<String> { Ok("pear".into()) }
    /// let source = amqp_sasl::mechanism::SecretSource::new(|| async { Ok(ask_vault().await?) });
    /// ```
    pub fn new<F, S>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<S, Box<dyn StdError + Send + Sync>>> + Send + 'static,
        S: Into<Secret>,
    {
        Self::of(Kind::Closure, move || {
            let fetching = fetch();
            Box::pin(async { Ok(without_user(fetching.await?, None)) })
        })
    }

    /// Like [`new`](Self::new), where `fetch` also says when the secret expires.
    pub fn expiring<F, S>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(S, SystemTime), Box<dyn StdError + Send + Sync>>>,
        F: Send + 'static,
        S: Into<Secret>,
    {
        Self::of(Kind::Closure, move || {
            let fetching = fetch();
            Box::pin(async { fetching.await.map(|(secret, end)| without_user(secret, Some(end))) })
        })
    }

    /// Like [`new`](Self::new), where `fetch` gives the user name, the password, and their expiry
    /// if it is known. Vault's dynamic credentials have a new name with each password.
    ///
    /// The name replaces the one in a dialer's address, or the one that was given to
    /// `SaslConnector::with_secret_source`. An open connection cannot change its user, so a
    /// password under a new name is never sent by `update-secret`.
    ///
    /// ```
    /// use std::time::{Duration, SystemTime};
    ///
    /// # async fn ask_vault() -> std::io::Result<(String, String, Duration)> { unreachable!() }
    /// let source = amqp_sasl::mechanism::SecretSource::with_user(|| async {
    ///     let (user, password, lease) = ask_vault().await?;
    ///     Ok((user, password, Some(SystemTime::now() + lease)))
    /// });
    /// ```
    pub fn with_user<F, S>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<
            Output = Result<(String, S, Option<SystemTime>), Box<dyn StdError + Send + Sync>>,
        >,
        F: Send + 'static,
        S: Into<Secret>,
    {
        Self::of(Kind::ClosureWithUser, move || {
            let fetching = fetch();
            Box::pin(async {
                let (user, secret, expiry) = fetching.await?;
                Ok((Credential { user: Some(user), secret: secret.into() }, expiry))
            })
        })
    }

    /// Reads the secret from a file, such as one that Kubernetes or Vault mounts.
    ///
    /// The file must hold only the secret, on one line. It may be UTF-8, or UTF-16 with a
    /// byte-order mark, and at most 1 MiB. Line breaks are dropped. Spaces are kept, since a
    /// password can have them.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        let file = Arc::new(file::SecretFile::new(path.into()));
        Self::of(Kind::File, move || {
            let file = file.clone();
            Box::pin(async move { Ok(without_user(file.read().await?, None)) })
        })
    }

    fn of(
        kind: Kind,
        fetch: impl Fn() -> BoxFuture<'static, Result<Fetched, BoxError>> + Send + Sync + 'static,
    ) -> Self {
        let shared = Arc::new(Shared {
            fetch: Box::new(fetch),
            kind,
            cache: Mutex::default(),
            fetch_lock: Default::default(),
            first_use_lock: Default::default(),
        });
        Self { shared, timeout: Duration::from_secs(10) }
    }

    /// Sets how long a fetch may take before it is cancelled. The default is 10 s. This applies to
    /// this handle and to its later clones.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets whether a refused secret is sent again after a while, for all clones of this source.
    /// On by default, since RabbitMQ refuses a good password while its directory is down.
    ///
    /// Switch it off for an account that locks after a few failures. A refused secret is then held
    /// back until another secret has logged in, or you call
    /// [`forget_refusals`](Self::forget_refusals).
    #[must_use]
    pub fn resend_refused(self, resend: bool) -> Self {
        self.cache().never_resends = !resend;
        self
    }

    /// Returns a mechanism that logs in with this source's current secret. `make` builds the actual
    /// mechanism from that secret.
    ///
    /// `make` is called for each new secret. It is also called once now with a placeholder, to
    /// learn the mechanism's name and properties. `make` gets no user name, so this does not work
    /// with a source from [`with_user`](Self::with_user).
    pub fn mechanism<M, F>(&self, make: F) -> impl ClientMechanism + fmt::Debug + use<M, F>
    where
        M: ClientMechanism,
        F: Fn(Secret) -> M + Send + Sync + 'static,
    {
        wrapper::SourcedMechanism::new(self.clone(), None, move |_, secret| make(secret))
    }

    /// Like [`mechanism`](Self::mechanism). `make` is given the source's user name, or else `user`.
    #[cfg(feature = "scram")]
    pub(crate) fn mechanism_for<M, F>(
        &self,
        user: String,
        make: F,
    ) -> impl ClientMechanism + use<M, F>
    where
        M: ClientMechanism,
        F: Fn(String, Secret) -> M + Send + Sync + 'static,
    {
        wrapper::SourcedMechanism::new(self.clone(), Some(user), make)
    }

    pub(crate) fn gives_user(&self) -> bool {
        self.shared.kind == Kind::ClosureWithUser
    }

    /// The secret that a login would use now.
    ///
    /// # Errors
    ///
    /// If the source has no secret, or only one that has expired or was refused.
    pub async fn get(&self) -> Result<Secret, MechanismError> {
        Ok(self.lease(Duration::MAX).await?.secret().clone())
    }

    /// Allows refused secrets to be sent again at once. Call this if you know that the broker was
    /// at fault.
    pub fn forget_refusals(&self) {
        self.cache().forget_refusals();
    }

    /// Makes concurrent dials try the secret one at a time, until one is accepted. So a pool that has
    /// lost its connections sends an old password once. Gives up waiting after `limit`.
    #[cfg(feature = "dial-lite")]
    pub(crate) async fn lock_first_use(
        &self,
        limit: Duration,
    ) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        let guard = timeout(limit, self.shared.first_use_lock.lock()).await.ok();
        guard.filter(|_| !self.cache().was_just_accepted(Now::get()))
    }

    /// Returns the secret to use now, and fetches one if needed. A fetch may take `limit`, or only
    /// half of `limit` if the last secret is still usable.
    pub(crate) async fn lease(&self, limit: Duration) -> Result<Lease, MechanismError> {
        if self.shared.kind == Kind::File || !self.cache().is_fresh(Now::get()) {
            let can_fall_back = self.cache().usable(Now::get()).is_ok();
            let limit = self.timeout.min(if can_fall_back { limit / 2 } else { limit });
            if timeout(limit, self.fetch()).await.is_err() {
                self.on_fetched(Err(format!("timed out after {limit:?} while fetching it").into()));
            }
        }
        match self.cache().usable(Now::get()) {
            Ok(entry) => Ok(Lease { source: self.clone(), entry }),
            Err(why) => Err(MechanismError::new(MechanismErrorKind::Transient, why)),
        }
    }

    /// Fetches, unless another caller's fetch ends while this one waits for the lock.
    async fn fetch(&self) {
        let fetches = self.cache().fetches();
        let _guard = self.shared.fetch_lock.lock().await;
        if self.cache().fetches() == fetches {
            self.on_fetched((self.shared.fetch)().await);
        }
    }

    fn on_fetched(&self, fetched: Result<Fetched, BoxError>) {
        if let Err(error) = &fetched {
            let error = crate::text::Escaped(error.to_string());
            tracing::warn!(%error, "could not fetch the secret");
        }
        self.cache().on_fetched(fetched, Now::get());
    }

    fn cache(&self) -> MutexGuard<'_, SecretCache> {
        self.shared.cache.lock()
    }
}

impl fmt::Debug for SecretSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretSource").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

/// One secret from a source. A login uses the lease to tell the source whether the server accepted
/// that secret.
#[derive(Clone)]
pub(crate) struct Lease {
    source: SecretSource,
    entry: Arc<Entry>,
}

impl Lease {
    pub(crate) fn secret(&self) -> &Secret {
        &self.entry.credential.secret
    }

    pub(crate) fn expiry(&self) -> Option<SystemTime> {
        self.entry.expiry()
    }

    pub(crate) fn refuse(&self) {
        self.source.cache().on_refused(&self.entry.credential, Now::get());
    }

    pub(crate) fn accept(&self) {
        self.source.cache().on_accepted(&self.entry.credential, Now::get());
    }

    /// Whether this secret has been refused, and may not be sent again yet.
    pub(crate) fn is_held_back(&self) -> bool {
        self.source.cache().is_held_back(&self.entry.credential, Now::get())
    }

    fn is_usable_for(&self, source: &SecretSource) -> bool {
        Arc::ptr_eq(&self.source.shared, &source.shared)
            && !self.is_held_back()
            && !self.entry.has_expired(Now::get())
    }
}

#[cfg(feature = "dial-lite")]
impl Lease {
    /// The user name, if the source gives one.
    pub(crate) fn user(&self) -> Option<&str> {
        self.entry.credential.user.as_deref()
    }

    /// Whether this secret has been refused since the last login, however long ago.
    pub(crate) fn was_refused(&self) -> bool {
        self.source.cache().was_refused(&self.entry.credential)
    }

    /// Waits for the next secret, and returns it if `update-secret` can send it. Returns `None` for
    /// a new user name, which needs a new connection.
    #[cfg(feature = "lapin")]
    pub(crate) async fn renewal(&self) -> Option<Self> {
        Some(self.successor().await).filter(|next| next.user() == self.user())
    }

    /// Waits until this secret is due for renewal, and then until the source gives another. It never
    /// returns for a secret with no expiry.
    pub(crate) async fn successor(&self) -> Self {
        let mut entry = self.entry.clone();
        loop {
            let Some(pause) = entry.pause_before_renewal(Now::get()) else {
                return std::future::pending().await;
            };
            tokio::time::sleep(pause).await;
            if entry.is_fresh(Now::get()) {
                continue;
            }
            match self.source.lease(Duration::MAX).await {
                Ok(next) if next.entry.credential != entry.credential => return next,
                // The source may have extended the secret's life.
                Ok(same) => entry = same.entry,
                Err(error) => tracing::warn!(%error, "cannot renew the secret yet"),
            }
        }
    }
}
