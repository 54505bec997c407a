//! A password or token that changes while the program runs.
//!
//! `held` decides what may be used and when to ask again. `file` and `jwt` read, and `wrapper` has
//! any mechanism draw on a source.

use std::{
    error::Error as StdError,
    fmt,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use tokio::time::timeout;

use self::held::{Held, Issue, Now};
use super::{BoxFuture, ClientMechanism, MechanismError, MechanismErrorKind};
use crate::Secret;

mod file;
mod held;
mod jwt;
mod wrapper;

type BoxError = Box<dyn StdError + Send + Sync>;
type Fetch = dyn Fn() -> BoxFuture<'static, Result<Fetched, BoxError>> + Send + Sync;
type Fetched = (Secret, Option<SystemTime>);

/// Where a password or token comes from, if it rotates or expires. Clones are the same source.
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
/// - A secret with an expiry is reused for half of its life. One without, and a file, is fetched
///   for each login. The expiry of a JWT is read from it.
/// - Callers that come at once share one fetch.
/// - If a fetch fails, the last secret serves until it expires or is refused. After that the error
///   is [`Transient`](MechanismErrorKind::Transient).
/// - A secret that a server has refused is not sent again until another has logged in. For so long
///   the source counts as failing, so a rotation that lags locks no account. The last 16 are
///   remembered.
#[derive(Clone)]
pub struct SecretSource {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    fetch: Box<Fetch>,
    /// Whether a secret is reused without asking. A file costs too little to risk missing a change.
    reuses: bool,
    held: Mutex<Held>,
    /// Locked for as long as a fetch runs.
    turn: tokio::sync::Mutex<()>,
    /// Locked by the one dial that finds out whether the secret is still good.
    #[cfg_attr(not(feature = "dial-lite"), expect(dead_code))]
    trial: tokio::sync::Mutex<()>,
}

impl SecretSource {
    /// Asks `fetch`, as for a token from an identity provider. Its errors must hold no secret.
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
        Self::of(true, move || {
            let fetching = fetch();
            Box::pin(async { Ok((fetching.await?.into(), None)) })
        })
    }

    /// Like [`new`](Self::new), where `fetch` also says when the secret expires.
    pub fn expiring<F, S>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(S, SystemTime), Box<dyn StdError + Send + Sync>>>,
        F: Send + 'static,
        S: Into<Secret>,
    {
        Self::of(true, move || {
            let fetching = fetch();
            Box::pin(async { fetching.await.map(|(secret, end)| (secret.into(), Some(end))) })
        })
    }

    /// Reads a file, as Kubernetes and Vault mount one.
    ///
    /// It holds the secret alone, on one line, in at most 1 MiB of UTF-8, or of UTF-16 with a
    /// byte-order mark. Line breaks are dropped. Spaces are kept, since a password can have them.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        let file = Arc::new(file::SecretFile::new(path.into()));
        Self::of(false, move || {
            let file = file.clone();
            Box::pin(async move { Ok((file.read().await?, None)) })
        })
    }

    fn of(
        reuses: bool,
        fetch: impl Fn() -> BoxFuture<'static, Result<Fetched, BoxError>> + Send + Sync + 'static,
    ) -> Self {
        let (fetch, held, turn) = (Box::new(fetch), Mutex::default(), Default::default());
        let shared = Arc::new(Shared { fetch, reuses, held, turn, trial: Default::default() });
        Self { shared, timeout: Duration::from_secs(10) }
    }

    /// Sets how long a fetch may take before it is dropped, for this handle and the clones that are
    /// made of it. The default is 10 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// A mechanism that logs in with this source's secret, as the one that `make` builds of it.
    ///
    /// `make` is called for each new secret, and once now with a placeholder, to learn the
    /// mechanism's name and properties.
    pub fn mechanism<M, F>(&self, make: F) -> impl ClientMechanism + fmt::Debug + use<M, F>
    where
        M: ClientMechanism,
        F: Fn(Secret) -> M + Send + Sync + 'static,
    {
        wrapper::Wrapper::new(self.clone(), make)
    }

    /// The secret that a login would use now.
    ///
    /// # Errors
    ///
    /// If there is none that has neither expired nor been refused.
    pub async fn get(&self) -> Result<Secret, MechanismError> {
        Ok(self.lease(Duration::MAX).await?.secret().clone())
    }

    /// Lets the secrets that were refused be sent again, as when it was the broker that lagged behind
    /// a rotation, or its directory that was down.
    pub fn forget_refusals(&self) {
        self.held().forget_refusals();
    }

    /// Waits up to `limit` for the verdict on another dial's secret, and then keeps others waiting
    /// in its turn. So a pool that has lost its connections tries an old password once.
    #[cfg(feature = "dial-lite")]
    pub(crate) async fn trial(&self, limit: Duration) -> Option<tokio::sync::MutexGuard<'_, ()>> {
        let turn = timeout(limit, self.shared.trial.lock()).await.ok();
        turn.filter(|_| !self.held().was_just_accepted(Now::get()))
    }

    /// Waits for a fetch no longer than `limit`, or half of that if the last secret can serve.
    pub(crate) async fn lease(&self, limit: Duration) -> Result<Lease, MechanismError> {
        if !(self.shared.reuses && self.held().is_fresh(Now::get())) {
            let can_fall_back = self.held().usable(Now::get()).is_ok();
            let limit = self.timeout.min(if can_fall_back { limit / 2 } else { limit });
            if timeout(limit, self.fetch()).await.is_err() {
                self.note(Err(format!("timed out after {limit:?} while fetching it").into()));
            }
        }
        match self.held().usable(Now::get()) {
            Ok(issue) => Ok(Lease { source: self.clone(), issue }),
            Err(why) => Err(MechanismError::new(MechanismErrorKind::Transient, why)),
        }
    }

    async fn fetch(&self) {
        let fetches = self.held().fetches();
        let _turn = self.shared.turn.lock().await;
        if self.held().fetches() == fetches {
            self.note((self.shared.fetch)().await);
        }
    }

    fn note(&self, fetched: Result<Fetched, BoxError>) {
        let fetched = fetched.map(|(secret, expiry)| {
            let expiry = expiry.or_else(|| jwt::expiry(secret.as_bytes()));
            (secret, expiry)
        });
        if let Err(error) = &fetched {
            let error = crate::text::Escaped(error.to_string());
            tracing::warn!(%error, "could not fetch the secret");
        }
        self.held().note(fetched, Now::get());
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.shared.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for SecretSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretSource").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

/// One secret of a source, and the way to tell that source what became of it.
#[derive(Clone)]
pub(crate) struct Lease {
    source: SecretSource,
    issue: Arc<Issue>,
}

impl Lease {
    pub(crate) fn secret(&self) -> &Secret {
        &self.issue.secret
    }

    pub(crate) fn expiry(&self) -> Option<SystemTime> {
        self.issue.expiry()
    }

    pub(crate) fn refuse(&self) {
        self.source.held().refuse(self.secret());
    }

    pub(crate) fn accept(&self) {
        self.source.held().accept(self.secret(), Now::get());
    }

    pub(crate) fn is_refused(&self) -> bool {
        self.source.held().is_refused(self.secret())
    }

    fn is_usable_for(&self, source: &SecretSource) -> bool {
        Arc::ptr_eq(&self.source.shared, &source.shared)
            && !self.is_refused()
            && !self.issue.has_expired(Now::get())
    }

    /// Waits until this secret is due for renewal, and then until the source gives another. For one
    /// with no expiry that is never.
    #[cfg(any(feature = "lapin", all(test, feature = "dial-lite")))]
    pub(crate) async fn successor(&self) -> Self {
        let mut issue = self.issue.clone();
        loop {
            let Some(pause) = issue.pause_before_renewal(Now::get()) else {
                return std::future::pending().await;
            };
            tokio::time::sleep(pause).await;
            if issue.is_fresh(Now::get()) {
                continue;
            }
            match self.source.lease(Duration::MAX).await {
                Ok(next) if next.secret() != self.secret() => return next,
                // Its life may have been extended.
                Ok(same) => issue = same.issue,
                Err(error) => tracing::warn!(%error, "cannot renew the secret yet"),
            }
        }
    }
}
