//! Heartbeats, the idle time-out, and the tick that acts on every timer.

use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::{Machine, State, close::Deadline};
use crate::connection::ConnectionError;

impl Machine {
    /// Call this before anything that may start or restart a deadline.
    pub(crate) fn set_time(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    /// Resets the idle timer. Part of a frame is enough for that.
    pub(crate) fn on_bytes_read(&mut self) {
        self.last_activity = self.now;
    }

    /// Returns how long the peer may stay silent: twice what we ask of it, as section 2.4.5 advises.
    fn idle_limit(&self) -> Option<Duration> {
        if self.peer.is_none() || matches!(self.state(), State::OpenRcvd | State::CloseRcvd) {
            return None;
        }
        // Suspend the idle timer if we have closed and the relay's queue is full. We can then
        // neither read heartbeats nor send any.
        let is_blind = !self.can_send() && self.is_waiting_for_relay();
        self.settings.idle_timeout.filter(|_| !is_blind).map(|asked| 2 * asked)
    }

    fn idle_at(&self) -> Option<Instant> {
        self.last_activity.checked_add(self.idle_limit()?)
    }

    /// While reading is paused, we send heartbeats even if the peer asked for none. A successful
    /// write then shows that the peer still reads.
    fn heartbeat_at(&self) -> Option<Instant> {
        let asked = self.peer.as_ref()?.idle_timeout();
        let probe = self.settings.idle_timeout.filter(|_| self.reading_paused());
        let period = asked.into_iter().chain(probe).min()?;
        (self.can_send() && self.is_all_flushed())
            .then(|| self.last_sent + period.mul_f64(self.settings.heartbeat_ratio))
    }

    /// When [`tick`](Self::tick) is next needed.
    pub(crate) fn next_tick(&self) -> Option<Instant> {
        let deadline = self.deadline.and_then(Deadline::at);
        let times = [
            deadline,
            self.heartbeat_at(),
            self.idle_at(),
            self.stall_deadline(),
            self.reason_due(),
        ];
        times.into_iter().flatten().min()
    }

    /// Acts on the timer that is due. Before a time-out, receives the rest of `input`, which may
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
        if is_due(self.deadline.and_then(Deadline::at)) && self.is_waiting_for_relay() {
            self.note_progress();
        } else if is_due(self.deadline.and_then(Deadline::at)) {
            self.receive_rest(input);
            if let Some(deadline) = self.deadline.filter(|it| is_due(it.at())) {
                self.on_deadline(deadline.limit);
            }
        } else if is_due(self.heartbeat_at()) {
            self.settings.tracer.sent(&format_args!("Empty"));
            self.queue(&[]);
        } else if is_due(self.idle_at()) {
            self.ending.deadlocked = self.reading_paused();
            self.receive_rest(input);
            if let Some(limit) = self.idle_limit().filter(|_| self.state() == state) {
                self.time_out(ConnectionError::IdleTimeout(limit));
            }
        }
    }
}
