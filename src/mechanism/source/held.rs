//! What a source holds, and what of it may be used. There is no I/O here, and the time is given.
//!
//! Invariants, which the dialer's simulation checks:
//! - A secret that has expired is never given out.
//! - One that was refused is not given out until another has been accepted.
//! - Renewals are at least a second apart, and none is late while the source has a successor.

use std::{
    collections::VecDeque,
    error::Error as StdError,
    fmt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::{BoxError, Fetched};
use crate::Secret;

const MAX_REFUSED: usize = 16;

/// By both clocks: the wall's can be set back, and the other stands while a machine is suspended.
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

/// A secret as it was first fetched.
pub(super) struct Issue {
    pub(super) secret: Secret,
    expiry: Option<SystemTime>,
    fetched: Now,
}

impl Issue {
    pub(super) fn expiry(&self) -> Option<SystemTime> {
        self.expiry
    }

    /// How long it had to live when it was fetched, and how long we have had it.
    fn life_and_age(&self, now: Now) -> Option<(Duration, Duration)> {
        let life = self.expiry?.duration_since(self.fetched.wall).unwrap_or_default();
        let by_the_wall = now.wall.duration_since(self.fetched.wall).unwrap_or_default();
        Some((life, by_the_wall.max(now.steady - self.fetched.steady)))
    }

    pub(super) fn has_expired(&self, now: Now) -> bool {
        self.life_and_age(now).is_some_and(|(life, age)| age >= life)
    }

    pub(super) fn is_fresh(&self, now: Now) -> bool {
        self.life_and_age(now).is_some_and(|(life, age)| age < life / 2)
    }

    /// How long to wait before looking for its successor. The pauses shrink towards the expiry, and
    /// grow again after it.
    #[cfg(any(feature = "lapin", all(test, feature = "dial-lite")))]
    pub(super) fn pause_before_renewal(&self, now: Now) -> Option<Duration> {
        let (life, age) = self.life_and_age(now)?;
        let pause = if age < life / 2 { life / 2 - age } else { life.abs_diff(age) / 4 };
        Some(pause.clamp(Duration::from_secs(1), Duration::from_secs(60)))
    }
}

#[derive(Default)]
pub(super) struct Held {
    last: Option<Arc<Issue>>,
    /// Why the latest fetch gave nothing to use.
    failure: Option<Unavailable>,
    refused: VecDeque<Secret>,
    last_accepted: Option<Instant>,
    fetches: u64,
}

impl Held {
    /// How many fetches have ended.
    pub(super) fn fetches(&self) -> u64 {
        self.fetches
    }

    /// Whether there is no need to ask.
    pub(super) fn is_fresh(&self, now: Now) -> bool {
        self.usable(now).is_ok_and(|issue| issue.is_fresh(now))
    }

    pub(super) fn usable(&self, now: Now) -> Result<Arc<Issue>, Unavailable> {
        let unusable = match &self.last {
            Some(last) if self.is_refused(&last.secret) => Unavailable::Refused,
            Some(last) if !last.has_expired(now) => return Ok(last.clone()),
            _ => Unavailable::Expired,
        };
        Err(self.failure.clone().unwrap_or(unusable))
    }

    pub(super) fn note(&mut self, fetched: Result<Fetched, BoxError>, now: Now) {
        self.fetches += 1;
        self.failure = fetched
            .map_err(|error| Unavailable::Failed(error.into()))
            .and_then(|(secret, expiry)| self.keep(Issue { secret, expiry, fetched: now }))
            .err();
    }

    /// One that is of no use does not displace one that is.
    fn keep(&mut self, new: Issue) -> Result<(), Unavailable> {
        if self.is_refused(&new.secret) {
            return Err(Unavailable::Refused);
        }
        if new.has_expired(new.fetched) {
            return Err(Unavailable::Expired);
        }
        let is_known = |last: &Arc<Issue>| last.secret == new.secret && last.expiry == new.expiry;
        if !self.last.as_ref().is_some_and(is_known) {
            self.last = Some(new.into());
        }
        Ok(())
    }

    pub(super) fn is_refused(&self, secret: &Secret) -> bool {
        self.refused.contains(secret)
    }

    pub(super) fn refuse(&mut self, secret: &Secret) {
        if !self.is_refused(secret) {
            self.refused.truncate(MAX_REFUSED - 1);
            self.refused.push_front(secret.clone());
        }
    }

    /// A login has reset the server's count of failures, and an old password may come round again.
    pub(super) fn accept(&mut self, secret: &Secret, now: Now) {
        if !self.is_refused(secret) {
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
