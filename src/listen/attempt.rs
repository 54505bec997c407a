//! Watches one client's steps: it cuts them short when the client must go, and reports a failure.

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
    admission::{Stage, Verdict},
    gate::Place,
};
use crate::{Error, Step, deadline::Deadline, login::Supervisor, mechanism::MechanismErrorKind};

pub(super) struct Attempt {
    pub(super) settings: Arc<Listener>,
    pub(super) place: Place,
    pub(super) deadline: Deadline,
    /// For the client's waiting on our account, which must leave time for its check.
    pub(super) admission_deadline: Deadline,
    user: OnceLock<String>,
    /// A login reports its failure at once, and returns the error later.
    reported: AtomicBool,
}

impl Attempt {
    pub(super) fn new(settings: Arc<Listener>, place: Place) -> Self {
        let deadline = Deadline::after(settings.timeout);
        let admission_deadline = Deadline::after(settings.timeout - settings.timeout / 4);
        Self {
            settings,
            place,
            deadline,
            admission_deadline,
            user: OnceLock::new(),
            reported: AtomicBool::new(false),
        }
    }

    /// Counts the attempt against its source.
    pub(super) fn identify(&self, address: IpAddr) {
        self.place.identify(address, (self.settings.is_exempt)(address));
    }

    /// Runs one step for the client on `link`, which then has a new grace for its next. `None` is a
    /// failure, which has been reported.
    pub(super) fn step<T>(
        &self,
        link: &Link,
        work: impl Future<Output = Result<T, Error>>,
    ) -> impl Future<Output = Option<T>> {
        // A client then holds the memory of its present step, and not that of the largest.
        let mut work = Box::pin(work);
        poll_fn(move |cx| {
            let result = ready!(self.poll_watched(cx, work.as_mut()));
            match &result {
                Ok(_) => self.place.note_progress(),
                Err(error) => self.report(link, None, error),
            }
            Poll::Ready(result.ok())
        })
    }

    /// Polls `work` until it is done, it panics, or the client must go.
    ///
    /// It is polled once more after that was decided. An answer that has come meanwhile then saves
    /// the client, and a login that is watched within `work` gets to say `sys-temp`.
    fn poll_watched<T>(
        &self,
        cx: &mut Context<'_>,
        work: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Poll<Result<T, Error>> {
        let was_told = self.place.stage(cx).and_then(Stage::must_go).is_some();
        let poll = catch_unwind(AssertUnwindSafe(|| work.poll(cx)));
        if let Poll::Ready(result) = poll.unwrap_or(Poll::Ready(Err(Error::Panicked))) {
            return Poll::Ready(result);
        }
        if let Some(limit) = self.place.stage(cx).and_then(Stage::must_go) {
            if was_told {
                return Poll::Ready(Err(Error::Crowded { limit }));
            }
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Ends the client's check with the verdict that `error` stands for, and tells the observer.
    fn report(&self, link: &Link, mechanism: Option<&str>, error: &Error) {
        if self.reported.swap(true, Relaxed) {
            return;
        }
        let verdict = verdict(error);
        self.place.end_check(verdict);
        if said_nothing(error) || (link.is_balancers_own() && mechanism.is_none()) {
            return;
        }
        self.place.gate().count(|counters| {
            counters.failed += 1;
            match error {
                Error::Crowded { .. } => counters.dropped += 1,
                Error::NotAllowed { .. } => counters.refused += 1,
                Error::Mechanism { .. } if verdict == Verdict::Refused => counters.refused += 1,
                _ => {}
            }
        });
        let failure =
            Failure { link, mechanism, claimed: self.user.get().map(|user| &**user), error };
        // The panic hook has shown it, and the client is still owed its answer.
        let _ = catch_unwind(AssertUnwindSafe(|| (self.settings.on_failure)(failure)));
    }
}

fn verdict(error: &Error) -> Verdict {
    match error {
        Error::Mechanism { cause, .. } if cause.kind() == MechanismErrorKind::Refused => {
            Verdict::Refused
        }
        // A check that panics on a wrong password must not make guessing free.
        Error::Panicked => Verdict::Refused,
        Error::Timeout { .. } => Verdict::Unknown,
        _ => Verdict::NotRefused,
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

/// An attempt that has come as far as its login.
pub(super) struct Login<'a> {
    pub(super) attempt: &'a Attempt,
    pub(super) link: &'a Link,
}

impl Supervisor for Login<'_> {
    fn deadline(&self) -> Option<Deadline> {
        Some(self.attempt.deadline)
    }

    fn admission_deadline(&self) -> Option<Deadline> {
        Some(self.attempt.admission_deadline)
    }

    fn allows_cleartext(&self) -> bool {
        self.link.is_encrypted() || self.attempt.settings.allow_cleartext
    }

    fn poll_steps<T>(
        &self,
        cx: &mut Context<'_>,
        steps: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Poll<Result<T, Error>> {
        self.attempt.poll_watched(cx, steps)
    }

    fn note_user(&self, name: impl FnOnce() -> Option<String>) {
        if self.attempt.user.get().is_none()
            && let Some(name) = name().filter(|name| !name.is_empty())
        {
            self.attempt.user.get_or_init(|| name);
        }
    }

    fn poll_begin_check(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.attempt.place.poll_begin_check(cx)
    }

    fn check_passed(&self) {
        self.attempt.place.end_check(Verdict::NotRefused);
    }

    fn failed(&self, mechanism: Option<&str>, error: &Error) {
        self.attempt.report(self.link, mechanism, error);
    }
}
