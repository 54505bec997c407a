//! Decides which secret of a source may be used. There is no I/O here, and the caller passes in the
//! time.
//!
//! Invariants, which the simulation of the reconnecting loop checks:
//! - A secret that has expired is never given out.
//! - A refused secret is not given out until its `resend_delay` is over, or another has logged in.
//! - Renewals are at least a second apart. If the source has a new secret, it is fetched before the
//!   old one expires.

use std::{
    collections::VecDeque,
    error::Error as StdError,
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::{BoxError, jwt::Jwt};
use crate::Secret;

const MAX_REFUSED: usize = 16;

/// How long to wait before sending a secret that has been refused this many times.
///
/// RabbitMQ refuses a good password while its directory is down, so a refused secret must be tried
/// again. The tries must be rare, or a wrong password would lock the account.
pub(crate) fn resend_delay(refusals: u32) -> Duration {
    Duration::from_secs(match refusals {
        0 => 0,
        1 => 10,
        2 => 60,
        3 => 4 * 60,
        _ => 15 * 60,
    })
}

/// The current time by two clocks. Neither is enough alone: the wall clock can be set back, and the
/// monotonic clock stops while the machine is suspended.
#[derive(Clone, Copy)]
pub(super) struct Now {
    wall: SystemTime,
    steady: Instant,
}

impl Now {
    pub(super) fn get() -> Self {
        Self { wall: SystemTime::now(), steady: Instant::now() }
    }
}

/// A secret, and the user name if the source gives that too.
#[derive(Clone, PartialEq)]
pub(super) struct Credential {
    pub(super) user: Option<String>,
    pub(super) secret: Secret,
}

/// What a source's closure returns: the credential, and its expiry if the closure knows it.
pub(super) type Fetched = (Credential, Option<SystemTime>);

/// A credential, with the times from when it was first fetched.
pub(super) struct Entry {
    pub(super) credential: Credential,
    /// The expiry by the issuer's clock, which may differ from ours.
    stated_expiry: Option<SystemTime>,
    /// The lifetime that was left when the credential was fetched.
    life: Option<Duration>,
    fetched: Now,
}

impl Entry {
    fn new((credential, expiry): Fetched, now: Now) -> Self {
        let jwt = Jwt::parse(credential.secret.as_bytes());
        let stated_expiry = expiry.or(jwt.as_ref().and_then(|jwt| jwt.expiry));
        // If the token was issued in what our clock calls the future, our clock is behind. Count
        // its lifetime from the time of issue.
        let issued = jwt.and_then(|jwt| jwt.issued).filter(|&at| Some(at) < stated_expiry);
        let start = issued.map_or(now.wall, |issued| issued.max(now.wall));
        let life = stated_expiry.map(|end| end.duration_since(start).unwrap_or_default());
        Self { credential, stated_expiry, life, fetched: now }
    }

    /// Returns the expiry by our own clock.
    pub(super) fn expiry(&self) -> Option<SystemTime> {
        self.fetched.wall.checked_add(self.life?)
    }

    fn age(&self, now: Now) -> Duration {
        let by_the_wall = now.wall.duration_since(self.fetched.wall).unwrap_or_default();
        by_the_wall.max(now.steady - self.fetched.steady)
    }

    pub(super) fn has_expired(&self, now: Now) -> bool {
        self.life.is_some_and(|life| self.age(now) >= life)
    }

    /// Whether more than half of the secret's lifetime is left. A secret with no expiry is never
    /// fresh.
    pub(super) fn is_fresh(&self, now: Now) -> bool {
        self.life.is_some_and(|life| self.age(now) < life / 2)
    }

    /// Returns how long to wait before asking the source for a new secret. The pauses shrink as the
    /// expiry nears, and grow again after it.
    #[cfg(feature = "dial-lite")]
    pub(super) fn pause_before_renewal(&self, now: Now) -> Option<Duration> {
        let (life, age) = (self.life?, self.age(now));
        let pause = if age < life / 2 { life / 2 - age } else { life.abs_diff(age) / 4 };
        Some(pause.clamp(Duration::from_secs(1), Duration::from_secs(60)))
    }
}

struct Refused {
    credential: Credential,
    times: u32,
    last: Instant,
}

#[derive(Default)]
pub(super) struct SecretCache {
    pub(super) never_resends: bool,
    current: Option<Arc<Entry>>,
    /// Why the latest fetch gave nothing to use.
    failure: Option<Unavailable>,
    /// The refused credentials, most recent first.
    refused: VecDeque<Refused>,
    last_accepted: Option<Instant>,
    fetches: u64,
}

impl SecretCache {
    /// How many fetches have ended.
    pub(super) fn fetches(&self) -> u64 {
        self.fetches
    }

    /// Whether the current secret can be used without a fetch.
    pub(super) fn is_fresh(&self, now: Now) -> bool {
        self.usable(now).is_ok_and(|entry| entry.is_fresh(now))
    }

    pub(super) fn usable(&self, now: Now) -> Result<Arc<Entry>, Unavailable> {
        let unusable = match &self.current {
            Some(current) if self.is_held_back(&current.credential, now) => Unavailable::Refused,
            Some(current) if !current.has_expired(now) => return Ok(current.clone()),
            _ => Unavailable::Expired,
        };
        Err(self.failure.clone().unwrap_or(unusable))
    }

    pub(super) fn on_fetched(&mut self, fetched: Result<Fetched, BoxError>, now: Now) {
        self.fetches += 1;
        self.failure = match fetched {
            Ok(fetched) => self.replace_current(Entry::new(fetched, now), now).err(),
            Err(error) => Some(Unavailable::Failed(error.into())),
        };
    }

    /// Makes `new` the current secret, unless it is refused, expired or half-written.
    fn replace_current(&mut self, new: Entry, now: Now) -> Result<(), Unavailable> {
        if self.is_held_back(&new.credential, now) {
            return Err(Unavailable::Refused);
        }
        if new.has_expired(now) {
            return Err(Unavailable::Expired);
        }
        if let Some(current) = &self.current {
            if current.credential == new.credential && current.stated_expiry == new.stated_expiry {
                return Ok(());
            }
            let good = Jwt::parse(current.credential.secret.as_bytes());
            if good
                .is_some_and(|good| good.is_truncated_successor(new.credential.secret.as_bytes()))
                && self.usable(now).is_ok()
            {
                tracing::warn!("the new token is cut short, so the last one is kept");
                return Ok(());
            }
        }
        self.current = Some(new.into());
        Ok(())
    }

    fn refusal_of(&self, credential: &Credential) -> Option<&Refused> {
        self.refused.iter().find(|refused| refused.credential == *credential)
    }

    /// Whether `credential` has been refused since the last login, however long ago.
    #[cfg(feature = "dial-lite")]
    pub(super) fn was_refused(&self, credential: &Credential) -> bool {
        self.refusal_of(credential).is_some()
    }

    /// Whether `credential` has been refused, and may not be sent again yet.
    pub(super) fn is_held_back(&self, credential: &Credential, now: Now) -> bool {
        self.refusal_of(credential).is_some_and(|refused| {
            self.never_resends || now.steady - refused.last < resend_delay(refused.times)
        })
    }

    pub(super) fn on_refused(&mut self, credential: &Credential, now: Now) {
        // Concurrent logins with the same secret count as one refusal.
        if self.is_held_back(credential, now) {
            return;
        }
        let times = self.refusal_of(credential).map_or(0, |it| it.times).saturating_add(1);
        self.refused.retain(|refused| refused.credential != *credential);
        self.refused.truncate(MAX_REFUSED - 1);
        self.refused.push_front(Refused {
            credential: credential.clone(),
            times,
            last: now.steady,
        });
    }

    /// Forgets all refusals, since a login resets the server's count of failures.
    pub(super) fn on_accepted(&mut self, credential: &Credential, now: Now) {
        if !self.is_held_back(credential, now) {
            self.forget_refusals();
            self.last_accepted = Some(now.steady);
        }
    }

    pub(super) fn forget_refusals(&mut self) {
        self.refused.clear();
    }

    #[cfg(feature = "dial-lite")]
    pub(super) fn was_just_accepted(&self, now: Now) -> bool {
        self.last_accepted.is_some_and(|at| now.steady - at < Duration::from_millis(100))
    }
}

/// Why a source has no secret to give.
#[derive(Clone, Debug)]
pub(super) enum Unavailable {
    Failed(Arc<dyn StdError + Send + Sync>),
    Refused,
    Expired,
}

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(error) => error.fmt(f),
            Self::Refused => f.write_str("the source still gives the one that was refused"),
            Self::Expired => f.write_str("the source gives one that has expired by our clock"),
        }
    }
}

impl StdError for Unavailable {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let Self::Failed(error) = self else { return None };
        error.source()
    }
}
