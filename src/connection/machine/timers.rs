//! Heartbeats, the idle time-out, and the wait for the peer's open and close.

use std::time::{Duration, Instant};

use super::Machine;
use crate::{
    Error, Step,
    connection::{ConnectionError, ErrorCondition, State, condition::RESOURCE_LIMIT_EXCEEDED},
};

impl Machine {
    /// Twice what we ask of the peer, as section 2.4.5 advises.
    fn idle_limit(&self) -> Option<Duration> {
        self.options
            .open
            .idle_timeout()
            .filter(|_| self.state() == State::Opened)
            .map(|asked| 2 * asked)
    }

    fn heartbeat_at(&self) -> Option<Instant> {
        let idle = self.peer.as_ref()?.idle_timeout()?;
        let needed = self.state() == State::Opened && self.outbox.is_empty();
        needed.then(|| self.last_sent + idle.mul_f64(self.options.heartbeat_ratio))
    }

    /// When [`tick`](Self::tick) is next needed.
    pub(in crate::connection) fn next_tick(&self) -> Option<Instant> {
        let idle_at = self.idle_limit().map(|limit| self.last_received + limit);
        [self.deadline, self.heartbeat_at(), idle_at].into_iter().flatten().min()
    }

    /// Acts on what has fallen due. `drained` says that the transport has nothing to read, so a
    /// task that was held up does not blame the peer.
    pub(in crate::connection) fn tick(&mut self, now: Instant, drained: bool) {
        self.now = now;
        // While our own reader holds us up, we cannot hear the peer.
        let held_up = self.is_congested() && !self.outbox.is_flooded();
        if std::mem::replace(&mut self.held_up, held_up) || held_up {
            self.last_received = now;
        }
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            self.time_out();
        } else if let Some(limit) =
            self.idle_limit().filter(|&limit| drained && now >= self.last_received + limit)
        {
            self.give_up(ConnectionError::IdleTimeout(limit));
        } else if self.heartbeat_at().is_some_and(|at| now >= at) {
            self.options.tracer.sent(&format_args!("Empty"));
            self.queue(0, &[]);
        }
    }

    /// Starts the wait for the peer's open again, after a login that had its own deadline.
    pub(in crate::connection) fn restart_clock(&mut self, now: Instant) {
        self.deadline = now.checked_add(self.options.timeout);
    }

    fn time_out(&mut self) {
        let limit = self.options.timeout;
        self.deadline = None;
        match self.state() {
            State::HdrExch | State::OpenSent => {
                self.give_up(Error::Timeout { step: self.step(), limit }.into())
            }
            State::End => {
                self.record(Error::Timeout { step: Step::Send, limit }.into());
                self.finish();
            }
            _ => self.fail(|step| Error::Timeout { step, limit }),
        }
    }

    fn give_up(&mut self, failure: ConnectionError) {
        let error =
            ErrorCondition::new(RESOURCE_LIMIT_EXCEEDED).with_description(failure.to_string());
        self.abort(failure, &error);
        self.hurry(self.now);
    }
}
