//! Heartbeats, the idle time-out, and the wait for the peer's open and close.

use std::time::{Duration, Instant, SystemTime};

use bytes::BytesMut;

use super::{CLOSE_WAIT, Machine, State};
use crate::connection::{ConnectionError, ErrorCondition, frame::condition::UNAUTHORIZED_ACCESS};

#[derive(Clone, Copy)]
pub(super) struct Wait {
    pub(super) since: Instant,
    limit: Duration,
}

impl Wait {
    fn at(self) -> Option<Instant> {
        self.since.checked_add(self.limit)
    }
}

impl Machine {
    /// Comes before any call that may start a wait.
    pub(crate) fn set_time(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    /// Notes that bytes have come, if only part of a frame.
    pub(crate) fn on_bytes_read(&mut self) {
        self.last_activity = self.now;
    }

    pub(crate) fn start_wait(&mut self) {
        self.deadline = Some(Wait { since: self.now, limit: self.settings.timeout });
    }

    /// Lets the wait last only a little longer.
    pub(super) fn shorten_deadline(&mut self) {
        let deadline = self.deadline.get_or_insert(Wait { since: self.now, limit: CLOSE_WAIT });
        deadline.limit = deadline.limit.min(self.now - deadline.since + CLOSE_WAIT);
        self.wake.task = true;
    }

    /// How long the connection may show no life: twice what we ask of the peer, as section 2.4.5
    /// advises. One that cannot be written to always has a limit.
    fn idle_limit(&self) -> Option<Duration> {
        if self.peer.is_none() || matches!(self.state(), State::OpenRcvd | State::CloseRcvd) {
            return None;
        }
        let asked = self.settings.idle_timeout.map(|asked| 2 * asked);
        let broken = self.ending.write_error.as_ref().map(|_| self.settings.timeout);
        asked.into_iter().chain(broken).min()
    }

    fn idle_at(&self) -> Option<Instant> {
        self.last_activity.checked_add(self.idle_limit()?)
    }

    /// While we cannot hear the peer, heartbeats go out unasked, to see whether it still reads.
    fn heartbeat_at(&self) -> Option<Instant> {
        let asked = self.peer.as_ref()?.idle_timeout();
        let probe = self.settings.idle_timeout.filter(|_| self.reading_paused());
        let period = asked.into_iter().chain(probe).min()?;
        (self.can_send() && self.is_all_flushed())
            .then(|| self.last_sent + period.mul_f64(self.settings.heartbeat_ratio))
    }

    /// When [`tick`](Self::tick) is next needed.
    pub(crate) fn next_tick(&self) -> Option<Instant> {
        let deadline = self.deadline.and_then(Wait::at);
        let times = [
            deadline,
            self.heartbeat_at(),
            self.idle_at(),
            self.stall_deadline(),
            self.reason_due(),
        ];
        times.into_iter().flatten().min()
    }

    /// Acts on what has fallen due. Before giving up it receives the rest of `input`, which may
    /// hold the peer's close.
    pub(crate) fn tick(&mut self, input: &mut BytesMut) {
        let (now, state) = (self.now, self.state());
        let is_due = |at: Option<Instant>| at.is_some_and(|at| now >= at);
        if state.is_final() && self.is_all_flushed() {
            return;
        }
        if let Some(error) = self.ending.write_error.as_mut().filter(|it| is_due(it.reason_due)) {
            (error.reason_due, self.wake.handles) = (None, true);
        }
        if is_due(self.deadline.and_then(Wait::at)) {
            self.receive_rest(input);
            if let Some(deadline) = self.deadline.filter(|_| self.state() == state) {
                self.time_out(deadline.limit);
            }
        } else if is_due(self.heartbeat_at()) {
            self.settings.tracer.sent(&format_args!("Empty"));
            self.queue(&[]);
        } else if is_due(self.idle_at()) {
            self.ending.deadlocked = self.reading_paused();
            self.receive_rest(input);
            if let Some(limit) = self.idle_limit().filter(|_| self.state() == state) {
                self.give_up(ConnectionError::IdleTimeout(limit));
            }
        }
    }

    /// Closes if the expiry has come, or else gives the time to ask again. `nap_before` reads the
    /// wall's clock.
    pub(crate) fn check_expiry(
        &mut self,
        nap_before: impl FnOnce(SystemTime) -> Option<Duration>,
    ) -> Option<Instant> {
        let expiry = self.expiry?;
        if self.is_input_finished() {
            return None;
        }
        if let Some(nap) = nap_before(expiry) {
            return Some(self.now + nap);
        }
        self.expiry = None;
        if self.state() == State::Start {
            self.fail(ConnectionError::Expired);
            return None;
        }
        let error = ErrorCondition::new(UNAUTHORIZED_ACCESS)
            .with_description(ConnectionError::Expired.to_string());
        self.abort(ConnectionError::Expired, &error);
        None
    }
}
