//! How a connection ends.
//!
//! 1. Our close is queued: by `close` if the user asks, by `abort` for a fault, or by `close_unasked`.
//!    That starts the one `deadline`.
//! 2. `receive_close` takes the peer's, before or after ours. `State` alone says which have passed.
//! 3. `try_finish` ends the task once the state is final and our bytes are out.
//!
//! If the deadline comes first, `time_out` gives up. The user is told `Ending::failure`, the first
//! thing that went wrong. `Ok` means that there was none, and that every frame was flushed.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Machine, Role, State, state::Action};
use crate::{
    Error,
    connection::{
        ConnectionError, ErrorCondition,
        frame::{
            condition::{FORCED, RESOURCE_LIMIT_EXCEEDED},
            performative::{self, CLOSE},
        },
    },
};

/// What `State` does not say of the end.
#[derive(Default)]
pub(super) struct Ending {
    pub(super) failure: Option<ConnectionError>,
    pub(super) write_error: Option<WriteError>,
    /// Frames came for sessions that no endpoint has, when we could no longer tell the peer so.
    pub(super) sessions_lost: bool,
    /// We timed out with neither side reading. To read on would show the peer life, and keep it from
    /// timing out with the same reason.
    pub(super) deadlocked: bool,
    /// The last byte is written, or never will be.
    pub(super) finished: bool,
}

/// Why nothing more can be written. What the peer has sent may give a better reason.
pub(super) struct WriteError {
    pub(super) error: ConnectionError,
    /// Until when senders wait for that.
    pub(super) reason_due: Option<Instant>,
}

impl Machine {
    /// Sends our close, unless that has been done.
    pub(crate) fn close(&mut self, error: Option<&ErrorCondition>) {
        // Open must come first even on a connection that is being turned away.
        self.send_open();
        if self.act(if error.is_some() { Action::SendError } else { Action::SendClose }) {
            self.queue_close(error);
            self.budget.allow_last_frames();
        }
    }

    pub(super) fn queue_close(&mut self, error: Option<&ErrorCondition>) {
        self.settings.tracer.sent(&format_args!("Close({error:?})"));
        self.start_wait();
        self.last_activity = self.now;
        for close in error.into_iter().flat_map(ErrorCondition::encode_closes) {
            if self.queue(&close) {
                return;
            }
        }
        // Those that need the null spelled out are all clients.
        match self.role {
            Role::Client => self.queue(&performative::encode(CLOSE, [])),
            Role::Server | Role::DeferredServer => self.queue(&performative::encode(CLOSE, [None])),
        };
    }

    /// Closes though nobody has asked to. Only a relay itself knows whether that may be clean.
    pub(super) fn close_unasked(&mut self) {
        self.close(self.unasked_error().as_ref());
    }

    pub(super) fn unasked_error(&self) -> Option<ErrorCondition> {
        let description = "the proxy has stopped, and frames may not have been passed on";
        self.relayed.as_ref().map(|_| ErrorCondition::new(FORCED).with_description(description))
    }

    /// Closes for a `Connection` that is dropped.
    pub(crate) fn abandon(&mut self) {
        match self.state() {
            State::Start => self.enter(State::End),
            _ => self.close_unasked(),
        }
        self.shorten_deadline();
    }

    /// Closes with `error`, because of `failure`.
    pub(super) fn abort(&mut self, failure: ConnectionError, error: &ErrorCondition) {
        self.record(failure);
        self.close(Some(error));
        if matches!(self.state(), State::ClosePipe | State::CloseSent) {
            self.enter(State::Discarding);
        }
    }

    pub(crate) fn violation(&mut self, condition: &str, description: impl ToString) {
        let error =
            Arc::new(ErrorCondition::new(condition).with_description(description.to_string()));
        self.abort(ConnectionError::Violation(error.clone()), &error);
        if self.awaits_explanation() {
            self.shorten_deadline();
        }
    }

    pub(super) fn record(&mut self, failure: ConnectionError) {
        tracing::debug!(error = %failure, "connection failed");
        self.ending.failure.get_or_insert(failure);
        self.wake.handles = true;
        self.channels.wake_all();
    }

    pub(super) fn time_out(&mut self, limit: Duration) {
        match self.state() {
            State::CloseRcvd => self.close_unasked(),
            _ => self.give_up(Error::Timeout { step: self.step(), limit, hint: None }.into()),
        }
    }

    /// Tells the peer why, if that can still be done.
    pub(super) fn give_up(&mut self, failure: ConnectionError) {
        let can_tell = matches!(self.state(), State::HdrExch | State::OpenSent | State::Opened);
        if self.ending.write_error.is_some() || !can_tell {
            return self.fail(self.write_error().unwrap_or(failure));
        }
        let error =
            ErrorCondition::new(RESOURCE_LIMIT_EXCEEDED).with_description(failure.to_string());
        self.abort(failure, &error);
        self.shorten_deadline();
    }

    /// Finishes if both directions have ended, and returns whether the task is done.
    pub(crate) fn try_finish(&mut self) -> bool {
        let writing_is_over = self.is_all_flushed() || self.ending.write_error.is_some();
        if !self.ending.finished && self.state().is_final() && writing_is_over {
            // A peer that has closed need not wait for our close, but it must not miss a frame.
            if self.flushed < self.sent_up_to {
                self.record(self.why_unsendable_so_far());
            }
            (self.ending.finished, self.wake.handles) = (true, true);
        }
        self.ending.finished
    }

    /// Gives up on both directions.
    pub(super) fn fail(&mut self, failure: ConnectionError) {
        self.record(failure);
        if !self.state().is_final() {
            self.enter(State::Error);
        }
        self.ending.finished = true;
    }

    /// For when the task is gone.
    pub(crate) fn cancel(&mut self) {
        if !self.ending.finished {
            let cause = io::Error::other("the connection's task was cancelled");
            self.fail(Error::Io { step: self.step(), cause }.into());
        }
        // Handles can outlive the task, and should keep neither it nor its frames allocated.
        self.task = None;
        self.outbox.take();
        self.senders.wake(usize::MAX);
    }

    /// Whether the server began with something unusable, which a close may yet explain.
    pub(super) fn awaits_explanation(&self) -> bool {
        self.role == Role::Client
            && self.peer.is_none()
            && self.state() == State::Discarding
            && matches!(self.ending.failure, Some(ConnectionError::Violation(_)))
    }

    /// Why nothing more will arrive, once that is so.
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

    /// Why no frame is taken. `None` while the peer's last words may yet explain it.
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
