//! Decides when the reconnecting loop dials, switches to a new connection, and stops. There is no
//! I/O here, and the caller passes in the time.
//!
//! A *run* is one call of the user's work, on one connection.
//!
//! Invariants, which `simulation` checks:
//! - After the first connection, only a stop ends the loop.
//! - There is at most one run and one dial at a time.
//! - The first redial after a stable connection comes within the first pause of the back-off.
//!   Pauses grow while dials fail or connections are short-lived.
//! - After a short-lived connection or a refusal, the next round begins with another host.
//! - A secret source that has no usable secret is asked again within `LONGEST_WAIT_FOR_SOURCE`.
//! - The work on a healthy connection is asked to finish only for a stop, or once the next
//!   connection has logged in.
//! - A run is over within `WIND_DOWN` of the end of its work or of its stream.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    deadline::Deadline,
    dial::{
        back_off::BackOff,
        round::{FirstHost, Round},
        search::{FailureKind, Retry},
    },
    mechanism::resend_delay,
};

/// The back-off is reset after a connection that has lasted this long.
pub(super) const STABLE_AFTER: Duration = Duration::from_secs(10);
pub(super) const LONGEST_WAIT_FOR_SOURCE: Duration = Duration::from_secs(5);
/// How long to wait before dropping the user's work and its connection, once one of them has ended.
/// If the stream ended first, the work has this long to report its own error. If the work ended
/// first, the connection crate has this long to send its close.
pub(super) const WIND_DOWN: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) enum Action {
    Dial(Round),
    /// Call the work with the connection that the last dial gave.
    StartRun,
    /// Drop the work, and close its connection.
    EndRun,
    Return,
    /// Wait for an event, or until this time.
    Wait(Option<Instant>),
}

#[derive(Clone, Copy, PartialEq)]
enum Dial {
    NotNeeded,
    At(Instant),
    Running,
    /// The dial has succeeded, and the new connection waits for the previous run to end.
    Done,
}

#[derive(Default)]
struct Run {
    has_work_returned: bool,
    has_stream_ended: bool,
    /// When to drop the work. This is set as soon as the work is asked to finish.
    deadline: Option<Instant>,
}

pub(super) struct Machine {
    back_off: BackOff,
    finish_timeout: Duration,
    dial: Dial,
    first_host: FirstHost,
    run: Option<Run>,
    has_ever_connected: bool,
    /// When the service became connected. A switchover does not reset this.
    connected_since: Option<Instant>,
    is_stopping: bool,
    /// Counts failed dials and short-lived connections since the last stable connection.
    failures: u32,
    /// Counts consecutive dials for which the secret source had no secret.
    empty_fetches: u32,
    /// Counts refusals of a fixed password since the last successful login.
    password_refusals: u32,
}

impl Machine {
    pub(super) fn new(back_off: BackOff, finish_timeout: Duration, now: Instant) -> Self {
        Self {
            back_off,
            finish_timeout,
            dial: Dial::At(now),
            first_host: FirstHost::AsListed,
            run: None,
            has_ever_connected: false,
            connected_since: None,
            is_stopping: false,
            failures: 0,
            empty_fetches: 0,
            password_refusals: 0,
        }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.connected_since.is_some()
    }

    pub(super) fn should_work_finish(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.deadline.is_some())
    }

    pub(super) fn next_action(&mut self, now: Instant) -> Action {
        let deadline = self.run.as_ref().and_then(|run| run.deadline);
        let is_late = deadline.is_some_and(|deadline| deadline <= now);
        match (&self.run, self.dial) {
            (Some(run), _) if is_late || (run.has_work_returned && run.has_stream_ended) => {
                self.run = None;
                Action::EndRun
            }
            (None, _) if self.is_stopping => Action::Return,
            (None, Dial::Done) => {
                (self.run, self.dial) = (Some(Run::default()), Dial::NotNeeded);
                Action::StartRun
            }
            (_, Dial::At(due)) if due <= now => {
                self.dial = Dial::Running;
                let retry =
                    if self.has_ever_connected { Retry::Always } else { Retry::IfTransient };
                Action::Dial(Round { retry, first_host: self.first_host })
            }
            (_, Dial::At(due)) => Action::Wait(Some(deadline.map_or(due, |at| at.min(due)))),
            _ => Action::Wait(deadline),
        }
    }

    pub(super) fn on_dialled(&mut self, now: Instant) {
        (self.dial, self.has_ever_connected) = (Dial::Done, true);
        (self.empty_fetches, self.password_refusals) = (0, 0);
        self.connected_since.get_or_insert(now);
        self.finish_within(self.finish_timeout, now);
    }

    /// Schedules the next dial. Returns `false` if the loop must return the error instead.
    pub(super) fn on_dial_failed(
        &mut self,
        kind: FailureKind,
        is_retryable: bool,
        now: Instant,
    ) -> bool {
        if kind == FailureKind::NoSecret {
            let pause = self.back_off.delay(self.empty_fetches).min(LONGEST_WAIT_FOR_SOURCE);
            self.empty_fetches = self.empty_fetches.saturating_add(1);
            self.dial_after(pause, now);
        } else {
            let mut pause = self.next_pause();
            if kind.is_about_credentials() {
                self.first_host = FirstHost::AfterLast;
            }
            if kind == FailureKind::PasswordRefused {
                self.password_refusals = self.password_refusals.saturating_add(1);
                pause = pause.max(resend_delay(self.password_refusals));
            }
            self.empty_fetches = 0;
            self.dial_after(pause, now);
        }
        self.has_ever_connected || is_retryable
    }

    /// Starts a switchover, because the source has a new secret that the current connection cannot
    /// use.
    pub(super) fn on_secret_changed(&mut self, now: Instant) {
        if self.dial == Dial::NotNeeded && !self.is_stopping {
            self.reset_back_off_if_stable(now);
            (self.dial, self.first_host) = (Dial::At(now), FirstHost::Last);
        }
    }

    /// Records that the work has returned. Returns `true` if the work had not been asked to finish.
    pub(super) fn on_work_returned(&mut self, now: Instant) -> bool {
        if let Some(run) = &mut self.run {
            run.has_work_returned = true;
        }
        self.wind_down(now)
    }

    /// Records that the stream has ended. Returns `true` if the work had not been asked to finish.
    pub(super) fn on_stream_ended(&mut self, now: Instant) -> bool {
        if let Some(run) = &mut self.run {
            run.has_stream_ended = true;
        }
        self.wind_down(now)
    }

    /// Begins a graceful stop. The caller must drop any running dial, and any connection that is
    /// waiting for its run.
    pub(super) fn on_stop(&mut self, now: Instant) {
        (self.is_stopping, self.dial, self.connected_since) = (true, Dial::NotNeeded, None);
        self.finish_within(self.finish_timeout, now);
    }

    fn wind_down(&mut self, now: Instant) -> bool {
        let is_loss = !self.should_work_finish();
        self.finish_within(WIND_DOWN, now);
        if is_loss {
            let was_stable = self.reset_back_off_if_stable(now);
            // After a short-lived connection, try the next host: this one may accept every login
            // and then drop each connection.
            self.first_host = if was_stable { FirstHost::AsListed } else { FirstHost::AfterLast };
            self.connected_since = None;
            if self.dial != Dial::Running {
                let pause = self.next_pause();
                self.dial_after(pause, now);
            }
        }
        is_loss
    }

    fn finish_within(&mut self, limit: Duration, now: Instant) {
        if let Some(run) = &mut self.run {
            let at = Deadline::starting(now, limit).at();
            run.deadline = Some(run.deadline.map_or(at, |earlier| earlier.min(at)));
        }
    }

    fn reset_back_off_if_stable(&mut self, now: Instant) -> bool {
        let is_stable = self.connected_since.is_some_and(|since| now - since >= STABLE_AFTER);
        if is_stable {
            self.failures = 0;
        }
        is_stable
    }

    fn next_pause(&mut self) -> Duration {
        let pause = self.back_off.delay(self.failures);
        self.failures = self.failures.saturating_add(1);
        pause
    }

    fn dial_after(&mut self, pause: Duration, now: Instant) {
        self.dial = Dial::At(Deadline::starting(now, pause).at());
    }
}
