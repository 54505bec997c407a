//! Runs the steps of one incoming client: ends them on eviction, and reports a failure.

use std::{
    future::poll_fn,
    net::IpAddr,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use super::{
    Failure, Link, Listener,
    admission::{CheckResult, Stage},
    gate::Slot,
};
use crate::{
    Error, Step,
    deadline::Deadline,
    login::ServerHooks,
    mechanism::{Identity, MechanismErrorKind},
};

/// A client that has connected and not yet logged in, or one renewal of an open connection.
pub(super) struct Incoming {
    pub(super) settings: Arc<Listener>,
    pub(super) slot: Slot,
    pub(super) deadline: Deadline,
    /// Limits how long we queue or throttle the client, so that its check has time to finish.
    pub(super) admission_deadline: Deadline,
    /// The user name that the client claims.
    user: OnceLock<String>,
    /// The mechanism has accepted the client under that very name.
    is_user_proven: AtomicBool,
    /// The latest check began after `admission_deadline`.
    is_check_late: AtomicBool,
    /// The listener has closed, and the time for this login is up.
    is_stopped: AtomicBool,
    /// Prevents a second report: a login reports its failure at once, and returns the error later.
    is_reported: AtomicBool,
}

impl Incoming {
    pub(super) fn new(settings: Arc<Listener>, slot: Slot) -> Self {
        Self {
            deadline: Deadline::after(settings.timeout),
            admission_deadline: Deadline::after(settings.timeout - settings.timeout / 4),
            settings,
            slot,
            user: OnceLock::new(),
            is_user_proven: false.into(),
            is_check_late: false.into(),
            is_stopped: false.into(),
            is_reported: false.into(),
        }
    }

    /// Counts the client against the limits of its address.
    pub(super) fn identify(&self, address: IpAddr) {
        self.slot.identify(address, (self.settings.is_exempt)(address));
    }

    /// Makes the current step fail with `ListenerClosed` at its next poll.
    pub(super) fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    /// Records the login, and returns the slot, which the client keeps until the user takes it.
    pub(super) fn finish(self) -> Slot {
        let proven = self.user.get().filter(|_| self.is_user_proven.load(Relaxed));
        self.slot.note_login(proven.map(|name| &**name));
        self.slot
    }

    /// Runs one step, and then starts a new grace period. Reports a failure, and returns `None`.
    pub(super) fn step<T>(
        &self,
        link: &Link,
        work: impl Future<Output = Result<T, Error>>,
    ) -> impl Future<Output = Option<T>> {
        // Box the step, so that a client holds only the memory of its current step, and not that of
        // its largest step.
        let mut work = Box::pin(work);
        poll_fn(move |cx| {
            let result = ready!(self.poll_watched(cx, work.as_mut()));
            match &result {
                Ok(_) => self.slot.note_progress(),
                Err(error) => self.report(link, None, error),
            }
            Poll::Ready(result.ok())
        })
    }

    /// Polls `work` until it finishes or panics, or until the client is evicted or stopped.
    ///
    /// After an eviction, `work` is polled once more. If the client's next message has arrived
    /// meanwhile, the client survives. Otherwise a login gets the chance to send `sys-temp`.
    fn poll_watched<T>(
        &self,
        cx: &mut Context<'_>,
        work: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Poll<Result<T, Error>> {
        let was_evicted = self.slot.stage(cx).and_then(Stage::eviction_limit).is_some();
        let poll = catch_unwind(AssertUnwindSafe(|| work.poll(cx)));
        if let Poll::Ready(result) = poll.unwrap_or(Poll::Ready(Err(Error::Panicked))) {
            return Poll::Ready(result);
        }
        if self.is_stopped.load(Relaxed) {
            return Poll::Ready(Err(Error::ListenerClosed));
        }
        if let Some(limit) = self.slot.stage(cx).and_then(Stage::eviction_limit) {
            if was_evicted {
                return Poll::Ready(Err(Error::Crowded { limit }));
            }
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Ends the client's check, if one is running, updates the counters, and calls `on_failure`.
    fn report(&self, link: &Link, mechanism: Option<&str>, error: &Error) {
        if self.is_reported.swap(true, Relaxed) {
            return;
        }
        let result = self.check_result(error);
        self.slot.end_check(result);
        let tried_to_log_in = mechanism.is_some() || matches!(error, Error::NotOffered { .. });
        let is_routine = link.is_balancers_own() || matches!(error, Error::ListenerClosed);
        if said_nothing(error) || (is_routine && !tried_to_log_in) {
            return;
        }
        self.slot.gate().count(|counters| {
            counters.failed += 1;
            match error {
                Error::Crowded { .. } => counters.dropped += 1,
                Error::NotAllowed { .. } => counters.refused += 1,
                Error::Mechanism { .. } if result == CheckResult::Refused => counters.refused += 1,
                _ => {}
            }
        });
        let failure =
            Failure { link, mechanism, claimed: self.user.get().map(|user| &**user), error };
        // Ignore a panic in the observer. The panic hook has already printed it, and the client
        // still needs its answer.
        let _ = catch_unwind(AssertUnwindSafe(|| (self.settings.on_failure)(failure)));
    }

    fn check_result(&self, error: &Error) -> CheckResult {
        match error {
            Error::Mechanism { cause, .. } if cause.kind() == MechanismErrorKind::Refused => {
                CheckResult::Refused
            }
            // Count a panic as a refusal. Otherwise a check that panics on wrong passwords would
            // allow unlimited guessing.
            Error::Panicked => CheckResult::Refused,
            // Count this time-out as a refusal. A guesser could send each password so late that a
            // slow refusal always times out.
            Error::Timeout { .. } if self.is_check_late.load(Relaxed) => CheckResult::Refused,
            Error::Timeout { .. } => CheckResult::Unanswered,
            _ => CheckResult::NotRefused,
        }
    }
}

/// Whether the peer hung up before it had sent anything of AMQP, as a health check does.
fn said_nothing(error: &Error) -> bool {
    matches!(
        error,
        Error::HungUp {
            step: Step::Proxy | Step::Tls | Step::WebSocket | Step::ClientHeader,
            mid_frame: false,
            ..
        }
    )
}

/// Connects the SASL exchange of an incoming client to the listener's limits and reports.
pub(super) struct ListenerHooks<'a> {
    pub(super) incoming: &'a Incoming,
    pub(super) link: &'a Link,
}

impl ServerHooks for ListenerHooks<'_> {
    fn deadline(&self) -> Option<Deadline> {
        Some(self.incoming.deadline)
    }

    fn admission_deadline(&self) -> Option<Deadline> {
        Some(self.incoming.admission_deadline)
    }

    fn allows_cleartext(&self) -> bool {
        self.link.is_encrypted() || self.incoming.settings.allow_cleartext
    }

    fn poll_steps<T>(
        &self,
        cx: &mut Context<'_>,
        steps: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Poll<Result<T, Error>> {
        self.incoming.poll_watched(cx, steps)
    }

    fn note_user(&self, name: impl FnOnce() -> Option<String>) {
        if self.incoming.user.get().is_none()
            && let Some(name) = name().filter(|name| !name.is_empty())
        {
            self.incoming.user.get_or_init(|| name);
        }
    }

    /// Records whether the check proved the name that the client claimed. A check that accepts JWTs
    /// may ignore that name. An unproven name must not earn a pass, or the holder of one JWT could
    /// guess any user's password unthrottled.
    fn note_identity(&self, identity: &Identity) {
        self.note_user(|| identity.user().map(Into::into));
        let is_proven = self.incoming.user.get().map(|name| &**name) == identity.user();
        self.incoming.is_user_proven.store(is_proven, Relaxed);
    }

    fn poll_begin_check(&self, cx: &mut Context<'_>) -> Poll<()> {
        let Incoming { slot, user, is_check_late, admission_deadline, .. } = self.incoming;
        is_check_late.store(admission_deadline.has_passed(), Relaxed);
        slot.poll_begin_check(cx, user.get().map(|name| &**name))
    }

    fn check_passed(&self) {
        self.incoming.slot.end_check(CheckResult::NotRefused);
    }

    fn failed(&self, mechanism: Option<&str>, error: &Error) {
        self.incoming.report(self.link, mechanism, error);
    }
}
