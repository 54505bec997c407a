//! How a connection ends. There are two ways, and `causes.rs` says which event takes which.
//!
//! - **`close`** queues our close, and waits until the peer's close has come and our bytes are
//!   flushed. Either side may close first. `abort` is a `close` that also records a failure.
//! - **`fail`** ends the connection at once, and writes nothing more.
//!
//! One deadline bounds the wait. Its length is the `timeout` setting, and progress restarts it.
//!
//! - Progress is a write of our frames, or a read of the peer's. Heartbeats are not progress.
//! - Reads restart the deadline only up to `MAX_TIMEOUTS` in all, since a peer can send for ever.
//! - Under a relay, the deadline also restarts while we are waiting for the other connection.
//! - When nobody waits for the result, `shorten_deadline` leaves one last second.
//!
//! When the deadline passes, we send our close if we still can, and otherwise `fail`.
//!
//! The user is told the first failure that was recorded. `Ok` means that there was none, and that
//! every frame was flushed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Machine, Role, State, state::Action};
use crate::connection::{
    ConnectionError, ErrorCondition,
    frame::performative::{self, CLOSE},
};

/// How long a close may take if nobody waits for it, or if the peer seems to be gone.
pub(super) const CLOSE_WAIT: Duration = Duration::from_secs(1);
/// A peer that keeps sending frames, and never its close, gets this many times the `timeout`.
const MAX_TIMEOUTS: u32 = 10;

#[derive(Clone, Copy)]
pub(super) struct Deadline {
    pub(super) kind: DeadlineKind,
    pub(super) started_at: Instant,
    /// When the deadline was last restarted.
    since: Instant,
    pub(super) limit: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DeadlineKind {
    /// The deadline for the peer's header and open.
    Open,
    /// The deadline for closing the connection. Unlike the other deadlines, it restarts when a
    /// frame other than a heartbeat is written or read.
    Close,
    /// The final short deadline, which `shorten_deadline` sets.
    Last,
}

impl Deadline {
    pub(super) fn at(self) -> Option<Instant> {
        self.since.checked_add(self.limit)
    }
}

/// What we know about the connection's end, beyond its `State`.
#[derive(Default)]
pub(super) struct Ending {
    pub(super) failure: Option<ConnectionError>,
    pub(super) peer_error: Option<Arc<ErrorCondition>>,
    pub(super) write_error: Option<Box<WriteError>>,
    /// The peer sent frames for sessions that have no endpoint, when it was too late to refuse
    /// those sessions.
    pub(super) sessions_lost: bool,
    /// The idle time-out fired while reading was paused. Never read again: draining the socket would
    /// let the peer's writes succeed and reset its idle timer, so the peer would not time out too.
    pub(super) deadlocked: bool,
    /// The last byte is written, or never will be.
    pub(super) finished: bool,
}

pub(super) struct WriteError {
    pub(super) error: ConnectionError,
    /// Until when senders wait for the peer's close, which may give a better reason than `error`.
    pub(super) reason_due: Option<Instant>,
}

impl Machine {
    /// Queues our close, unless that has been done.
    pub(crate) fn close(&mut self, error: Option<&ErrorCondition>) {
        // The standard requires an open before a close, even on a connection that is being refused.
        self.send_open();
        if self.act(if error.is_some() { Action::SendError } else { Action::SendClose }) {
            self.queue_close(error);
            self.budget.allow_last_frames();
        }
    }

    /// Records `failure`, closes with `error`, and drops the frames that the peer still sends.
    pub(super) fn abort(&mut self, failure: ConnectionError, error: &ErrorCondition) {
        self.record(failure);
        self.close(Some(error));
        if matches!(self.state(), State::ClosePipe | State::CloseSent) {
            self.enter(State::Discarding);
        }
    }

    /// Records `failure`, and gives up on both directions.
    pub(super) fn fail(&mut self, failure: ConnectionError) {
        self.record(failure);
        if !self.state().is_final() {
            self.enter(State::Error);
        }
        self.ending.finished = true;
    }

    /// Finishes if both directions have ended, and returns whether the task is done.
    pub(crate) fn try_finish(&mut self) -> bool {
        let writing_is_over = self.is_all_flushed() || self.ending.write_error.is_some();
        if !self.ending.finished && self.state().is_final() && writing_is_over {
            // It is a failure if a frame was not written. An unwritten close is not, since the peer
            // has already closed.
            if !self.are_frames_flushed() {
                self.record(self.why_unsendable_so_far());
            }
            (self.ending.finished, self.wake.handles) = (true, true);
        }
        self.ending.finished
    }

    pub(super) fn record(&mut self, failure: ConnectionError) {
        tracing::debug!(error = %failure, "connection failed");
        self.ending.failure.get_or_insert(failure);
        self.wake.handles = true;
        self.channels.wake_all();
    }

    /// Queues the close frame, with as much of `error` as fits the peer's frame size.
    pub(super) fn queue_close(&mut self, error: Option<&ErrorCondition>) {
        self.settings.tracer.sent(&format_args!("Close({error:?})"));
        self.start_deadline(DeadlineKind::Close);
        self.last_activity = self.now;
        for close in error.into_iter().flat_map(ErrorCondition::encode_closes) {
            if self.queue(&close) {
                return;
            }
        }
        // A server writes out the null error field, which Azure's Python clients need. A client
        // leaves it out.
        match self.role {
            Role::Client => self.queue(&performative::encode(CLOSE, [])),
            Role::Server | Role::DeferredServer => self.queue(&performative::encode(CLOSE, [None])),
        };
    }

    pub(super) fn start_deadline(&mut self, kind: DeadlineKind) {
        if self.deadline.is_none_or(|deadline| deadline.kind != DeadlineKind::Last) {
            let (now, limit) = (self.now, self.settings.timeout);
            self.deadline = Some(Deadline { kind, started_at: now, since: now, limit });
            self.wake.task = true;
        }
    }

    /// Lets the connection last at most `CLOSE_WAIT` longer.
    pub(super) fn shorten_deadline(&mut self) {
        let (kind, now) = (DeadlineKind::Last, self.now);
        let old = self.deadline.unwrap_or(Deadline {
            kind,
            started_at: now,
            since: now,
            limit: CLOSE_WAIT,
        });
        let limit = old.limit.min(now - old.since + CLOSE_WAIT);
        self.deadline = Some(Deadline { kind, limit, ..old });
        self.wake.task = true;
    }

    /// Restarts the deadline of a close, if one is running.
    pub(super) fn note_progress(&mut self) {
        if let Some(deadline) = self.deadline.as_mut().filter(|it| it.kind == DeadlineKind::Close) {
            deadline.since = self.now;
        }
    }

    /// Counts a frame from the peer as progress, within `MAX_TIMEOUTS`.
    pub(super) fn note_incoming_progress(&mut self) {
        let limit = self.settings.timeout.saturating_mul(MAX_TIMEOUTS - 1);
        if self.deadline.is_some_and(|deadline| self.now - deadline.started_at < limit) {
            self.note_progress();
        }
    }

    /// Whether the server's first frame was not a usable open. Its close may yet give the reason.
    pub(super) fn awaits_explanation(&self) -> bool {
        self.role == Role::Client
            && self.peer.is_none()
            && self.state() == State::Discarding
            && matches!(self.ending.failure, Some(ConnectionError::Violation(_)))
    }

    /// Returns why no more frames will arrive, or `None` if more may.
    pub(crate) fn ending(&self) -> Option<ConnectionError> {
        if self.awaits_explanation() {
            return None;
        }
        self.ending.failure.clone().or(self.is_input_finished().then_some(ConnectionError::Closed))
    }

    pub(super) fn is_input_finished(&self) -> bool {
        self.state().is_final() || self.state() == State::CloseRcvd
    }

    pub(crate) fn can_send(&self) -> bool {
        self.state().allows(Action::SendFrame) && self.ending.write_error.is_none()
    }

    /// Returns why no frame can be sent, or `None` while the peer's close may yet give the reason.
    pub(super) fn why_unsendable(&self) -> Option<ConnectionError> {
        let undecided = self.reason_due().is_some() || self.awaits_explanation();
        self.ending().or_else(|| (!undecided).then(|| self.why_unsendable_so_far()))
    }

    pub(super) fn why_unsendable_so_far(&self) -> ConnectionError {
        self.ending.failure.clone().or(self.write_error()).unwrap_or(ConnectionError::Closed)
    }

    pub(crate) fn failure(&self) -> Option<ConnectionError> {
        self.ending.failure.clone()
    }

    pub(crate) fn peer_error(&self) -> Option<Arc<ErrorCondition>> {
        self.ending.peer_error.clone()
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.ending.finished
    }

    pub(crate) fn has_lost_sessions(&self) -> bool {
        self.ending.sessions_lost
    }

    pub(super) fn write_error(&self) -> Option<ConnectionError> {
        Some(self.ending.write_error.as_ref()?.error.clone())
    }

    pub(super) fn reason_due(&self) -> Option<Instant> {
        self.ending.write_error.as_ref()?.reason_due
    }
}
